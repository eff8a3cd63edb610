//! A writer's key, and the transactions that it signs. The node needs no wallet for any of them.

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::script::{Builder, PushBytes};
use bitcoin::secp256k1::{Message, Secp256k1, SecretKey};
use bitcoin::sighash::{EcdsaSighashType, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, NetworkKind, OutPoint, PrivateKey, PublicKey, Script, ScriptBuf, Sequence,
    Transaction, TxIn, TxOut, Txid,
};
use serde::{Deserialize, Serialize};
use sidelight_protocol::{LedgerHash, Preset, Writer};

use crate::header::bitcoin_network;

// Upper bounds on the parts of a transaction, in bytes.
/// The version, the counts of inputs and outputs, and the lock time.
const OVERHEAD_SIZE: usize = 12;
/// An input with its signature, but without the public key or a redeem script.
const INPUT_SIZE: usize = 116;
const P2PKH_OUTPUT_SIZE: usize = 34;
/// Without its script.
const OUTPUT_SIZE: usize = 9;
const P2SH_OUTPUT_SIZE: usize = 32;
/// Without its data.
const OP_RETURN_OUTPUT_SIZE: usize = 12;

/// An output that can be spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Coin {
    /// Satoshis. It comes first, so coins sort by it.
    pub value: u64,
    pub txid: LedgerHash,
    pub vout: u32,
}

/// What a transaction is for. All but a sweep end with change to the key.
#[derive(Clone, Copy, Debug)]
pub enum Purpose<'a> {
    /// The prefix and the anchor string.
    Anchor(&'a str),
    /// Pays `amount` to the hash of this redeem script.
    Lock { script: &'a [u8], amount: u64 },
    /// The inputs are locks with this script.
    Unlock { script: &'a [u8], duration: u32 },
    /// Pays `amount` to this scriptPubKey.
    Pay { script: &'a [u8], amount: u64 },
    /// Pays all but the fee to this scriptPubKey.
    Sweep { script: &'a [u8] },
}

/// The scriptPubKey of an address, if that is one of the preset's network, and the least that an
/// output to it may hold.
pub fn payee_script(address: &str, preset: Preset) -> Option<(Vec<u8>, u64)> {
    let address: Address<_> = address.parse().ok()?;
    let address = address.require_network(bitcoin_network(preset)).ok()?;
    let script = address.script_pubkey();
    let least = script.minimal_non_dust().to_sat();
    Some((script.into_bytes(), least))
}

/// A transaction that is ready to broadcast.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedTransaction {
    pub txid: LedgerHash,
    pub bytes: Vec<u8>,
    /// Its last output, which takes what is left.
    pub change: Coin,
}

/// Why a key file's text is no usable key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error(
        "it does not hold one key in wallet import format (WIF); `sidelight writer keygen` makes \
         one"
    )]
    NotWif,
    #[error("its key is not for {0}")]
    OtherNetwork(Preset),
}

/// A writer's key pair. It has no `Debug`, so that it cannot reach a log.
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
            .map(|secret| Key::new(PrivateKey::new(secret, bitcoin_network(preset))))
    }

    /// Reads a key in wallet import format, which must be for the preset's network.
    pub fn parse(wif: &str, preset: Preset) -> Result<Key, KeyError> {
        let private = PrivateKey::from_wif(wif).map_err(|_| KeyError::NotWif)?;
        if private.network == NetworkKind::from(bitcoin_network(preset)) {
            Ok(Key::new(private))
        } else {
            Err(KeyError::OtherNetwork(preset))
        }
    }

    /// The secret key, in wallet import format.
    pub fn to_wif(&self) -> String {
        self.private.to_wif()
    }

    /// The public key's hash, by which the protocol tells writers apart.
    pub fn writer(&self) -> Writer {
        Writer(self.public.pubkey_hash().to_byte_array())
    }

    pub(crate) fn public_bytes(&self) -> Vec<u8> {
        self.public.to_bytes()
    }

    /// Where to send funds. It is P2PKH, since ION takes only such a spender for a writer.
    pub fn address(&self) -> String {
        Address::p2pkh(self.public, self.private.network).to_string()
    }

    /// The scriptPubKey of that address.
    pub fn script(&self) -> Vec<u8> {
        ScriptBuf::new_p2pkh(&self.public.pubkey_hash()).into_bytes()
    }

    /// An upper bound on the transaction's size, in bytes.
    pub fn max_size(&self, purpose: Purpose<'_>, inputs: usize) -> u64 {
        let mut input_size = INPUT_SIZE + self.public.to_bytes().len();
        let mut outputs_size = P2PKH_OUTPUT_SIZE;
        match purpose {
            Purpose::Anchor(text) => outputs_size += OP_RETURN_OUTPUT_SIZE + text.len(),
            Purpose::Lock { .. } => outputs_size += P2SH_OUTPUT_SIZE,
            Purpose::Unlock { script, .. } => input_size += 1 + script.len(),
            Purpose::Pay { script, .. } => outputs_size += OUTPUT_SIZE + script.len(),
            Purpose::Sweep { script } => outputs_size = OUTPUT_SIZE + script.len(),
        }
        (OVERHEAD_SIZE + inputs * input_size + outputs_size) as u64
    }

    /// Nothing if the inputs do not cover the fee and the purpose. The transaction may be replaced
    /// by fee.
    pub fn sign(
        &self,
        purpose: Purpose<'_>,
        inputs: &[Coin],
        fee: u64,
    ) -> Option<SignedTransaction> {
        let mut outputs = Vec::new();
        let mut sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
        let mut redeem_script = None;
        let mut spent = fee;
        let mut change_script = self.script();
        match purpose {
            Purpose::Anchor(text) => outputs.push(TxOut {
                value: Amount::ZERO,
                script_pubkey: ScriptBuf::new_op_return(push_bytes(text.as_bytes())?),
            }),
            Purpose::Lock { script, amount } => {
                spent = fee.checked_add(amount)?;
                outputs.push(TxOut {
                    value: Amount::from_sat(amount),
                    script_pubkey: Script::from_bytes(script).to_p2sh(),
                });
            }
            Purpose::Unlock { script, duration } => {
                redeem_script = Some(Script::from_bytes(script));
                sequence = Sequence(duration);
            }
            Purpose::Pay { script, amount } => {
                spent = fee.checked_add(amount)?;
                outputs.push(TxOut {
                    value: Amount::from_sat(amount),
                    script_pubkey: ScriptBuf::from_bytes(script.to_vec()),
                });
            }
            Purpose::Sweep { script } => change_script = script.to_vec(),
        }
        let available: u64 = inputs.iter().map(|coin| coin.value).sum();
        let change = available.checked_sub(spent)?;
        let change_vout = outputs.len() as u32;
        outputs.push(TxOut {
            value: Amount::from_sat(change),
            script_pubkey: ScriptBuf::from_bytes(change_script),
        });

        let unsigned_input = |coin: &Coin| TxIn {
            previous_output: OutPoint::new(Txid::from_byte_array(coin.txid.to_wire()), coin.vout),
            sequence,
            ..TxIn::default()
        };
        let mut transaction = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: inputs.iter().map(unsigned_input).collect(),
            output: outputs,
        };
        self.sign_inputs(&mut transaction, redeem_script)?;

        let txid = LedgerHash::from_wire(transaction.compute_txid().to_byte_array());
        Some(SignedTransaction {
            txid,
            bytes: bitcoin::consensus::serialize(&transaction),
            change: Coin {
                value: change,
                txid,
                vout: change_vout,
            },
        })
    }

    /// Fills in each scriptSig. The inputs all spend P2SH outputs of `redeem_script`, or without
    /// one, the key's own P2PKH outputs.
    fn sign_inputs(
        &self,
        transaction: &mut Transaction,
        redeem_script: Option<&Script>,
    ) -> Option<()> {
        let own_script = ScriptBuf::from_bytes(self.script());
        let script_code = redeem_script.unwrap_or(&own_script);
        let sighashes = SighashCache::new(transaction.clone());
        let context = Secp256k1::signing_only();
        for (index, input) in transaction.input.iter_mut().enumerate() {
            let sighash = sighashes
                .legacy_signature_hash(index, script_code, EcdsaSighashType::All.to_u32())
                .ok()?;
            let message = Message::from_digest(sighash.to_byte_array());
            let signature = context.sign_ecdsa(&message, &self.private.inner);
            let mut script_sig = Builder::new()
                .push_slice(bitcoin::ecdsa::Signature::sighash_all(signature).serialize())
                .push_key(&self.public);
            if let Some(redeem_script) = redeem_script {
                script_sig = script_sig.push_slice(push_bytes(redeem_script.as_bytes())?);
            }
            input.script_sig = script_sig.into_script();
        }
        Some(())
    }
}

fn push_bytes(bytes: &[u8]) -> Option<&PushBytes> {
    bytes.try_into().ok()
}
