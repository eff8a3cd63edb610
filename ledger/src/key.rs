//! A writer's key, and the transactions that it signs. The node needs no wallet for any of them.

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::script::{Builder, PushBytesBuf};
use bitcoin::secp256k1::{Message, Secp256k1, SecretKey};
use bitcoin::sighash::{EcdsaSighashType, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, NetworkKind, OutPoint, PrivateKey, PublicKey, ScriptBuf, Sequence,
    Transaction, TxIn, TxOut, Txid,
};
use serde::{Deserialize, Serialize};
use sidelight_protocol::{LedgerHash, Preset, Writer};

use crate::header::chain;

/// An output that can be spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Coin {
    pub value: u64,
    pub txid: LedgerHash,
    pub vout: u32,
}

/// What a transaction is for. Each ends with change to the key.
#[derive(Clone, Copy, Debug)]
pub enum Purpose<'a> {
    /// The prefix and the anchor string.
    Anchor(&'a str),
    Lock {
        script: &'a [u8],
        amount: u64,
    },
    /// The inputs are locks with this script.
    Unlock {
        script: &'a [u8],
        duration: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed {
    pub txid: LedgerHash,
    pub bytes: Vec<u8>,
    pub change: Coin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error(
        "it does not hold one key in wallet import format (WIF); `sidelight writer keygen` makes one"
    )]
    NotWif,
    #[error("its key is not for {0}")]
    OtherNetwork(Preset),
}

/// It has no `Debug`, so that it cannot reach a log.
pub struct Key {
    private: PrivateKey,
    public: PublicKey,
}

impl Key {
    fn new(private: PrivateKey) -> Key {
        Key {
            public: private.public_key(&Secp256k1::signing_only()),
            private,
        }
    }

    /// Nothing for the few numbers that are no key.
    pub fn from_secret(secret: [u8; 32], preset: Preset) -> Option<Key> {
        SecretKey::from_slice(&secret)
            .ok()
            .map(|secret| Key::new(PrivateKey::new(secret, chain(preset))))
    }

    pub fn parse(wif: &str, preset: Preset) -> Result<Key, KeyError> {
        let private = PrivateKey::from_wif(wif).map_err(|_| KeyError::NotWif)?;
        if private.network == NetworkKind::from(chain(preset)) {
            Ok(Key::new(private))
        } else {
            Err(KeyError::OtherNetwork(preset))
        }
    }

    pub fn to_wif(&self) -> String {
        self.private.to_wif()
    }

    pub fn writer(&self) -> Writer {
        Writer(self.public.pubkey_hash().to_byte_array())
    }

    /// ION takes only a P2PKH spender for a writer.
    pub fn address(&self) -> String {
        Address::p2pkh(self.public, self.private.network).to_string()
    }

    pub fn script(&self) -> Vec<u8> {
        ScriptBuf::new_p2pkh(&self.public.pubkey_hash()).into_bytes()
    }

    /// An upper bound on the transaction's size.
    pub fn size(&self, purpose: Purpose<'_>, inputs: usize) -> u64 {
        let (each, output) = match purpose {
            Purpose::Anchor(text) => (0, 12 + text.len()),
            Purpose::Lock { .. } => (0, 32),
            Purpose::Unlock { script, .. } => (script.len() + 1, 0),
        };
        (12 + inputs * (116 + self.public.to_bytes().len() + each) + output + 34) as u64
    }

    /// Nothing if the inputs do not cover the fee and the purpose. The transaction may be replaced
    /// by fee.
    pub fn sign(&self, purpose: Purpose<'_>, inputs: &[Coin], fee: u64) -> Option<Signed> {
        let own = ScriptBuf::from_bytes(self.script());
        let push = |bytes: &[u8]| PushBytesBuf::try_from(bytes.to_vec()).ok();
        let (first, redeem, sequence) = match purpose {
            Purpose::Anchor(text) => (
                Some((0, ScriptBuf::new_op_return(push(text.as_bytes())?))),
                None,
                Sequence::ENABLE_RBF_NO_LOCKTIME,
            ),
            Purpose::Lock { script, amount } => (
                Some((amount, ScriptBuf::from_bytes(script.to_vec()).to_p2sh())),
                None,
                Sequence::ENABLE_RBF_NO_LOCKTIME,
            ),
            Purpose::Unlock { script, duration } => (
                None,
                Some(ScriptBuf::from_bytes(script.to_vec())),
                Sequence(duration),
            ),
        };
        let spent = fee.checked_add(first.as_ref().map_or(0, |(amount, _)| *amount))?;
        let change = inputs
            .iter()
            .map(|coin| coin.value)
            .sum::<u64>()
            .checked_sub(spent)?;
        let outputs = first.into_iter().chain([(change, own.clone())]);
        let outpoint =
            |coin: &Coin| OutPoint::new(Txid::from_byte_array(coin.txid.to_wire()), coin.vout);
        let mut transaction = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: inputs
                .iter()
                .map(|coin| TxIn {
                    previous_output: outpoint(coin),
                    sequence,
                    ..TxIn::default()
                })
                .collect(),
            output: outputs
                .map(|(value, script_pubkey)| TxOut {
                    value: Amount::from_sat(value),
                    script_pubkey,
                })
                .collect(),
        };

        let (hashes, context) = (
            SighashCache::new(transaction.clone()),
            Secp256k1::signing_only(),
        );
        for (at, input) in transaction.input.iter_mut().enumerate() {
            let hash = hashes
                .legacy_signature_hash(
                    at,
                    redeem.as_ref().unwrap_or(&own),
                    EcdsaSighashType::All.to_u32(),
                )
                .ok()?;
            let signature = context.sign_ecdsa(
                &Message::from_digest(hash.to_byte_array()),
                &self.private.inner,
            );
            let mut script = Builder::new()
                .push_slice(bitcoin::ecdsa::Signature::sighash_all(signature).serialize())
                .push_key(&self.public);
            if let Some(redeem) = &redeem {
                script = script.push_slice(push(redeem.as_bytes())?);
            }
            input.script_sig = script.into_script();
        }
        let txid = LedgerHash::from_wire(transaction.compute_txid().to_byte_array());
        let change = Coin {
            value: change,
            txid,
            vout: transaction.output.len() as u32 - 1,
        };
        Some(Signed {
            txid,
            bytes: bitcoin::consensus::serialize(&transaction),
            change,
        })
    }
}
