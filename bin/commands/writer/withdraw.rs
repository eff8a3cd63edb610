//! `writer withdraw`.

use anyhow::{Context, Result, ensure};
use sidelight::internal::Settings;
use sidelight_ledger::payee_script;
use sidelight_protocol::typed;
use sidelight_writer::Account;

use super::{Consent, money};
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// A Bitcoin address of this network
    address: String,
    /// This many satoshis [default: all that can be spent now, less the fee]
    #[arg(long, value_name = "SAT")]
    amount: Option<u64>,
    #[command(flatten)]
    consent: Consent,
}

pub async fn run(args: Args, settings: &Settings, account: &mut Account<'_>) -> Result<()> {
    let (address, preset) = (typed::pasted(&args.address), settings.network.preset);
    let (script, least) = payee_script(address, preset)
        .with_context(|| format!("{address:?} is no Bitcoin address of {preset}"))?;
    ensure!(
        args.amount.is_none_or(|amount| amount >= least),
        "nodes relay no payment of less than {least} sat to that address"
    );
    let transfer = account.withdraw(&script, args.amount).await?;
    args.consent.tell(&format!(
        "This sends {} to {address}.",
        money(transfer.amount)
    ))?;
    if transfer.left_over > 0 {
        args.consent.tell(&format!(
            "One transaction has no room for the other {}; repeat the command for those.",
            money(transfer.left_over)
        ))?;
    } else if args.amount.is_none() {
        args.consent.tell(
            "Locks stay, and so do coins that are unconfirmed or newly mined. The writer needs new \
             funds to anchor again.",
        )?;
    }
    if args.consent.agrees_to(&transfer)? {
        account.send(&transfer).await?;
        say!("{}", transfer.txid());
    }
    Ok(())
}
