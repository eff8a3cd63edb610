//! The key's money, as its operator handles it: what it holds, and locks, releases and withdrawals.
//! Each of those is signed first, so that it can be shown before it is sent.

use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use sidelight_ledger::{BitcoinCore, Coin, Key, Movement, Purpose, SignedTransaction};
use sidelight_protocol::{LedgerHash, LockId, Network, lock_script};

use crate::fees::Price;
use crate::funds::{Funding, MIN_CHANGE, input_cost, is_free, select_coins};
use crate::locks::is_own_lock;
use crate::wallet::Wallet;
use crate::{Error, Fees};

/// So many inputs keep a transaction within the size that nodes relay.
const MAX_SWEPT: usize = 500;

/// What a key holds, in satoshis.
#[derive(Clone, Debug)]
pub struct Holdings {
    /// All that is confirmed and not locked.
    pub confirmed: u64,
    /// Of that, what is mature and not spent by a waiting transaction.
    pub spendable: u64,
    /// Of that, what was mined less than 100 blocks ago.
    pub newly_mined: u64,
    /// What waiting transactions bring, change included.
    pub unconfirmed: u64,
    /// Whether there was time to search the whole mempool.
    pub is_complete: bool,
    /// The oldest first.
    pub locks: Vec<HeldLock>,
    waiting: Vec<Movement>,
}

/// A lock that has not been released.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct HeldLock {
    pub id: String,
    pub txid: String,
    pub amount: u64,
    /// Absent until it has confirmed.
    pub height: Option<u32>,
    /// The blocks until it can be released.
    pub blocks_left: u32,
}

/// A transaction that is signed, and not yet sent.
#[derive(Clone, Debug)]
pub struct Transfer {
    transaction: SignedTransaction,
    /// The satoshis that are locked, released or withdrawn.
    pub amount: u64,
    pub fee: u64,
    /// The rate that the fee rests on, if neither the settings nor the node gave one.
    pub guessed_rate: Option<f64>,
    /// The rate that it pays, if `max_fee` keeps that below the going one.
    pub capped_rate: Option<f64>,
    /// What a withdrawal of everything has no room for.
    pub left_over: u64,
}

impl Transfer {
    pub fn txid(&self) -> LedgerHash {
        self.transaction.txid
    }
}

pub struct Account<'a> {
    ledger: &'a BitcoinCore,
    key: &'a Key,
    network: &'a Network,
    fees: Fees,
    wallet: Wallet,
}

impl<'a> Account<'a> {
    pub fn new(
        data_dir: &Path,
        ledger: &'a BitcoinCore,
        key: &'a Key,
        network: &'a Network,
        fees: Fees,
    ) -> Account<'a> {
        Account {
            ledger,
            key,
            network,
            fees,
            wallet: Wallet::open(data_dir, key, network),
        }
    }

    /// The id of the lock that this transaction makes.
    pub fn lock_id(&self, txid: LedgerHash) -> LockId {
        let script = lock_script(self.key.writer(), self.network.lock_duration);
        LockId { txid, script }
    }

    /// The mempool is searched for the `likely` transactions, and for others while `patience`
    /// lasts.
    pub async fn holdings(
        &mut self,
        likely: &[LedgerHash],
        patience: Duration,
    ) -> Result<Holdings, Error> {
        self.wallet.catch_up(self.ledger).await?;
        let (mut waiting, is_complete) = (self.ledger)
            .movements_in_mempool(&self.wallet.watched, likely, patience)
            .await?;
        // A block may have taken some of them meanwhile.
        self.wallet.catch_up(self.ledger).await?;
        waiting.retain(|one| !(self.wallet.outputs()).any(|output| output.coin.txid == one.txid));
        let is_unspent = |coin: &Coin| {
            !(waiting.iter()).any(|movement| movement.spends.contains(&(coin.txid, coin.vout)))
        };
        let coming = waiting.iter().flat_map(|movement| &movement.pays);
        let confirmed = self.wallet.outputs().map(|one| (one, Some(one.height)));
        let mut locks = Vec::new();
        let mut unconfirmed = 0;
        for (output, height) in confirmed.chain(coming.map(|one| (one, None))) {
            let Coin { value, txid, vout } = output.coin;
            if !is_unspent(&output.coin) {
                continue;
            }
            if output.is_lock && vout == 0 {
                let age = height.map_or(0, |height| self.wallet.height().plus(1).minus(height.0).0);
                locks.push(HeldLock {
                    id: self.lock_id(txid).encode(),
                    txid: txid.to_string(),
                    amount: value,
                    height: height.map(|height| height.0),
                    blocks_left: self.network.lock_duration.saturating_sub(age),
                });
            } else if !output.is_lock && height.is_none() {
                unconfirmed += value;
            }
        }
        locks.sort_by_key(|lock| lock.height.unwrap_or(u32::MAX));
        let mature = self.wallet.mature_coins();
        let spendable = mature.iter().filter(|coin| is_unspent(coin));
        Ok(Holdings {
            confirmed: self.wallet.balance(),
            spendable: spendable.map(|coin| coin.value).sum(),
            newly_mined: self.wallet.balance() - mature.iter().map(|coin| coin.value).sum::<u64>(),
            unconfirmed,
            is_complete,
            locks,
            waiting,
        })
    }

    async fn price(&self) -> Result<Price, Error> {
        Price::from_node(self.ledger, self.fees).await
    }

    fn sign(
        &self,
        purpose: Purpose<'_>,
        Funding { inputs, fee }: Funding,
        price: Price,
    ) -> Result<Transfer, Error> {
        let too_little = || Error::Transfer("that is too little to pay for its own fee".into());
        let transaction = self.key.sign(purpose, &inputs, fee);
        let transaction = transaction
            .filter(|signed| signed.change.value >= MIN_CHANGE)
            .ok_or_else(too_little)?;
        let amount = match purpose {
            Purpose::Lock { amount, .. } | Purpose::Pay { amount, .. } => amount,
            _ => transaction.change.value,
        };
        let rate = fee as f64 / transaction.bytes.len() as f64;
        Ok(Transfer {
            capped_rate: (fee == price.max_fee && rate < price.target_rate).then_some(rate),
            left_over: 0,
            transaction,
            amount,
            fee,
            guessed_rate: price.is_guess.then_some(price.target_rate),
        })
    }

    async fn fund_and_sign(
        &mut self,
        purpose: Purpose<'_>,
        price: Price,
        inputs: Vec<Coin>,
    ) -> Result<Transfer, Error> {
        self.wallet.catch_up(self.ledger).await?;
        let coins = self.wallet.mature_coins();
        let funding = select_coins(self.ledger, self.key, purpose, price, inputs, coins).await?;
        self.sign(purpose, funding, price)
    }

    /// Locks `amount` for the network's duration.
    pub async fn lock(&mut self, amount: u64) -> Result<Transfer, Error> {
        if !(17..=0xffff).contains(&self.network.lock_duration) {
            let message = "a lock that ION reads and Bitcoin can release needs a lock_duration \
                           from 17 to 65,535";
            return Err(Error::Transfer(message.into()));
        }
        let script = &lock_script(self.key.writer(), self.network.lock_duration);
        let price = self.price().await?;
        self.fund_and_sign(Purpose::Lock { script, amount }, price, Vec::new())
            .await
    }

    /// Makes a lock that waits for a block again, from the same coins and at a higher fee.
    pub async fn raise_lock(&mut self, holdings: &Holdings) -> Result<Transfer, Error> {
        let none = || Error::Transfer("no lock of this key is waiting for a block".into());
        let (stuck, amount) = (holdings.waiting.iter())
            .filter(|movement| !movement.spends.is_empty())
            .find_map(|movement| {
                let lock = movement.pays.first().filter(|output| output.is_lock)?;
                Some((movement, lock.coin.value))
            })
            .ok_or_else(none)?;
        let mut inputs = self.wallet.mature_coins();
        inputs.retain(|coin| stuck.spends.contains(&(coin.txid, coin.vout)));
        let fees = self.ledger.fees_to_outbid(stuck.txid).await?;
        // With no input in common it would be a second lock.
        let fees = fees.filter(|_| !inputs.is_empty()).ok_or_else(none)?;
        let script = &lock_script(self.key.writer(), self.network.lock_duration);
        let purpose = Purpose::Lock { script, amount };
        let mut price = self.price().await?;
        price.outbid(fees, self.key.max_size(purpose, inputs.len() + 1));
        price.target_fee = fees + fees / 2;
        self.fund_and_sign(purpose, price, inputs).await
    }

    /// Sends an expired lock's coins back to the key.
    pub async fn unlock(&self, id: &LockId) -> Result<Transfer, Error> {
        let (txid, duration) = (id.txid, self.network.lock_duration);
        let refuse = |fault: &str| Err(Error::Transfer(format!("lock {txid} {fault}")));
        if !is_own_lock(self.key, id, duration) {
            return refuse(&format!("is not this key's, or not for {duration} blocks"));
        }
        let Some(locked) = self.ledger.unspent(txid, 0, true).await? else {
            return refuse(
                "is unknown, or released already; `sidelight writer status` lists locks",
            );
        };
        if let left @ 1.. = duration.saturating_sub(locked.confirmations) {
            return refuse(&format!("holds for {left} more blocks"));
        }
        let purpose = Purpose::Unlock {
            script: &id.script,
            duration,
        };
        let price = self.price().await?;
        let coin = Coin {
            value: locked.value,
            txid,
            vout: 0,
        };
        let funding = Funding {
            inputs: vec![coin],
            fee: price.fee_for(self.key, purpose, 1)?,
        };
        self.sign(purpose, funding, price)
    }

    /// Pays `amount` to a scriptPubKey, or without one, all that can be spent.
    pub async fn withdraw(
        &mut self,
        script: &[u8],
        amount: Option<u64>,
    ) -> Result<Transfer, Error> {
        let price = self.price().await?;
        if let Some(amount) = amount {
            let purpose = Purpose::Pay { script, amount };
            return self.fund_and_sign(purpose, price, Vec::new()).await;
        }
        self.wallet.catch_up(self.ledger).await?;
        let purpose = Purpose::Sweep { script };
        let least = input_cost(self.key, purpose, price);
        let (mut inputs, mut left_over) = (Vec::new(), 0);
        let coins = self.wallet.mature_coins().into_iter().rev();
        for coin in coins.filter(|coin| coin.value > least) {
            if inputs.len() == MAX_SWEPT {
                left_over += coin.value;
            } else if is_free(self.ledger, coin).await? {
                inputs.push(coin);
            }
        }
        if inputs.is_empty() {
            let message = "the key has no coin that can be spent now; `sidelight writer status` \
                           shows what it holds";
            return Err(Error::Transfer(message.into()));
        }
        let fee = price.fee_for(self.key, purpose, inputs.len())?;
        let transfer = self.sign(purpose, Funding { inputs, fee }, price)?;
        Ok(Transfer {
            left_over,
            ..transfer
        })
    }

    pub async fn send(&self, transfer: &Transfer) -> Result<(), Error> {
        const ALREADY_IN_CHAIN: i64 = -27;
        /// Core's codes for a transaction that it cannot decode, verify or accept.
        const REJECTIONS: [i64; 3] = [-22, -25, -26];
        const CONFLICTS: [&str; 4] = [
            "insufficient fee",
            "conflict",
            "missingorspent",
            "replacement",
        ];
        let Err(error) = self.ledger.broadcast(&transfer.transaction.bytes).await else {
            return Ok(());
        };
        // The request may have got through, and only its answer be lost.
        let txid = transfer.txid();
        if error.code() == Some(ALREADY_IN_CHAIN)
            || matches!(self.ledger.is_in_mempool(txid).await, Ok(true))
        {
            return Ok(());
        }
        Err(
            if !error.code().is_some_and(|code| REJECTIONS.contains(&code)) {
                Error::Transfer(format!(
                    "transaction {txid} may have been sent, so look it up before you repeat this: {error}"
                ))
            } else if CONFLICTS
                .iter()
                .any(|sign| error.to_string().contains(sign))
            {
                Error::Transfer(format!(
                    "nothing was sent, because another transaction has taken one of its coins \
                 meanwhile; try again ({error})"
                ))
            } else {
                error.into()
            },
        )
    }
}
