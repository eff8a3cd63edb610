//! Compares a policy's `sidetree` parameters with this node's network.

use serde_json::{Map, Value, json};
use sidelight_protocol::{MAX_BATCH_OPERATIONS, Network};

/// These bound requests to the members' writers, and play no part in reading a ledger.
const OF_REQUESTS: [&str; 2] = ["maxEncodedHashLength", "maxOperationSize"];

/// The parameters that a list states for a network. The first four are the specification's.
pub(crate) fn of(network: &Network) -> Value {
    json!({
        "hashAlgorithm": "SHA256",
        "keyAlgorithm": "ES256K",
        "genesisTime": network.genesis_height.0,
        "maxOperationsPerBatch": MAX_BATCH_OPERATIONS,
        "preset": network.preset,
        "method": network.method,
        "prefix": network.prefix,
        "initialFee": network.initial_fee,
        "feeWindow": network.fee_window,
        "feeMaxChange": network.fee_max_change,
        "lockDuration": network.lock_duration,
    })
}

/// Names each stated parameter that is not ours.
pub(crate) fn check(stated: &Map<String, Value>, network: &Network) -> Result<(), String> {
    let ours = of(network);
    let mut differences = Vec::new();
    for (name, there) in stated {
        let key = camel_case(name);
        match ours.get(&key) {
            Some(here) if is_same(here, there) => {}
            Some(here) => {
                differences.push(format!("sidetree.{name} is {there} there and {here} here"));
            }
            None if OF_REQUESTS.contains(&key.as_str()) => {}
            None => differences.push(format!("sidetree.{name} is {there} there and unknown here")),
        }
    }
    if differences.is_empty() {
        Ok(())
    } else {
        Err(differences.join("; "))
    }
}

/// JavaScript writes `0.0` as `0`.
fn is_same(here: &Value, there: &Value) -> bool {
    here == there || (here.is_f64() && here.as_f64() == there.as_f64())
}

fn camel_case(name: &str) -> String {
    let mut words = name.split('_');
    let mut joined = words.next().unwrap_or_default().to_owned();
    for word in words {
        let mut letters = word.chars();
        joined.extend(letters.next().map(|first| first.to_ascii_uppercase()));
        joined.extend(letters);
    }
    joined
}
