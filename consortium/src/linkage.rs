//! Domain linkage: a JWT at a member's domain, in which its DID claims that domain.

use serde_json::{Value, json};

use crate::web::Web;
use crate::{Domain, Entry, Error, Fault, Identity, Jws, PublicKey, json};

/// The specification has the first, and its Go client and later DID Configuration the second.
pub(crate) const PATHS: [&str; 2] = ["did-configuration", "did-configuration.json"];
/// How many of a file's assertions about one DID are checked.
const MAX_ASSERTIONS: usize = 16;

/// Checks that either path has an assertion that holds.
pub(crate) async fn check(web: &Web, entry: &Entry, key: &PublicKey) -> Result<(), Fault> {
    let mut causes = Vec::new();
    for path in PATHS {
        let file = web.file(&entry.domain, path).await;
        match file.and_then(|bytes| check_file(&bytes, entry, key)) {
            Ok(()) => return Ok(()),
            Err(cause) => causes.push(cause),
        }
    }
    causes.dedup();
    Err(Fault::Unlinked(causes.join(", and ")))
}

fn check_file(bytes: &[u8], entry: &Entry, key: &PublicKey) -> Result<(), String> {
    let file: Value =
        json::read(bytes).map_err(|cause| format!("its did-configuration is invalid: {cause}"))?;
    let assertions = json::items(&file["entries"])
        .iter()
        .filter(|assertion| assertion["did"] == *entry.did)
        .map(|assertion| &assertion["jwt"])
        .chain(json::items(&file["linked_dids"]))
        .filter_map(|jwt| Jws::read_compact(jwt.as_str()?))
        .filter_map(|jwt| Some((jwt.content::<Value>().ok()?, jwt)))
        .filter(|(claims, _)| claims["iss"] == *entry.did);
    let mut cause = "its did-configuration has no assertion by its DID";
    for (claims, jwt) in assertions.take(MAX_ASSERTIONS) {
        match check_claims(&claims, &entry.domain) {
            Ok(()) if jwt.is_signed_by(key) => return Ok(()),
            Ok(()) => cause = "the signature on its assertion does not verify",
            Err(fault) => cause = fault,
        }
    }
    Err(cause.into())
}

fn check_claims(claims: &Value, domain: &Domain) -> Result<(), &'static str> {
    let claimed = claims["domain"]
        .as_str()
        .or(claims["vc"]["credentialSubject"]["origin"].as_str());
    if claimed.and_then(Domain::parse).as_ref() != Some(domain) {
        return Err("its assertion is for another domain");
    }
    let now = sidelight_base::now() as f64 / 1000.0;
    let time = |name: &str| match &claims[name] {
        Value::Null => Ok(None),
        time => (time.as_f64().map(Some)).ok_or("its assertion has a time that is no number"),
    };
    if time("exp")?.is_some_and(|end| end <= now) {
        return Err("its assertion has expired");
    }
    if time("nbf")?.is_some_and(|start| start > now) {
        return Err("its assertion is not valid yet");
    }
    Ok(())
}

/// The did-configuration with this identity's assertion. What `old` says of other DIDs stays.
pub(crate) fn write(mut old: Value, domain: &Domain, identity: &Identity) -> Result<Value, Error> {
    let did = identity.did();
    let mut jwt = Jws::new(&json!({"iss": did, "domain": domain}));
    identity.sign(&mut jwt)?;
    let mut entries = json::items(&old["entries"]).to_vec();
    entries.retain(|assertion| assertion["did"] != did);
    entries.push(json!({"did": did, "jwt": jwt.to_compact()}));
    old["entries"] = entries.into();
    Ok(old)
}
