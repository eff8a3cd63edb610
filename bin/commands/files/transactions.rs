//! Raw transactions among the files that `files import` is given.

use anyhow::{Context, Result};
use serde_json::Value;
use sidelight_cas::{Block, Inbox};
use sidelight_index::Index;
use sidelight_ledger::Parent;
use sidelight_protocol::{multihash, typed};

use crate::terminal::say;

/// What a file holds.
pub enum Found {
    Transactions(Vec<Parent>),
    /// It was probably meant to hold one.
    OtherHex,
    Other,
}

/// Reads one transaction as bytes or as the JSON of `getrawtransaction`, or any number as hex.
pub fn read(bytes: &[u8]) -> Found {
    if let Some(parent) = Parent::parse(bytes) {
        return Found::Transactions(vec![parent]);
    }
    let text = typed::saved(bytes).unwrap_or_default();
    let json: Value = serde_json::from_str(&text).unwrap_or_default();
    let in_json = [&json, &json["hex"], &json["result"], &json["result"]["hex"]];
    let digits = in_json.into_iter().find_map(Value::as_str).unwrap_or(&text);
    let words: Vec<&str> = digits
        .split_whitespace()
        .map(|word| word.trim_start_matches("0x"))
        .collect();
    let joined = words.concat();
    if joined.is_empty() || !joined.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Found::Other;
    }
    let parse = |digits: &str| Parent::parse(&hex::decode(digits).ok()?);
    let wrapped = parse(&joined).map(|parent| vec![parent]);
    let found = wrapped.or_else(|| words.into_iter().map(parse).collect());
    found.map_or(Found::OtherHex, Found::Transactions)
}

/// Puts it into the inbox, and says whether it is wanted.
pub fn put(Parent { txid, bytes }: Parent, inbox: &Inbox, index: &Index) -> Result<()> {
    let block = Block::verified(multihash::of_txid(txid), bytes.into());
    inbox.put(&block.context("its id does not match it")?)?;
    let view = index.view();
    let mut spenders = view.missing_parents().map_while(Result::ok);
    match spenders.find(|(missing, _)| *missing == txid) {
        Some((_, spender)) => say!(
            "Transaction {txid} is a parent of anchor {}.",
            spender.anchor.number()
        ),
        None => say!("Transaction {txid} is not among the parents that are known to be missing."),
    }
    Ok(())
}
