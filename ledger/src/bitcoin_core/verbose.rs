//! Blocks and transactions as the node describes them in JSON. `P` is what is wanted of each spent
//! output.

use serde::Deserialize;

#[derive(Deserialize)]
pub(super) struct Block<P> {
    pub tx: Vec<Transaction<P>>,
}

#[derive(Deserialize)]
pub(super) struct Transaction<P> {
    pub vin: Vec<Input<P>>,
}

#[derive(Deserialize)]
pub(super) struct Input<P> {
    /// Left out without a word by an older node, and by one that has no undo data.
    pub prevout: Option<P>,
}
