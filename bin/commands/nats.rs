//! `nats take-over` and `nats start-over`.

use anyhow::{Context, Result};
use sidelight::internal::{Settings, open_beside};
use sidelight_feed::nats::{start_over, take_over};

use crate::terminal::say;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Fence the present owner out of the state buckets, and let this node reconcile them
    TakeOver,
    /// Delete the stream SIDELIGHT_EVENTS, and let this node fill it with its own feed
    StartOver,
}

pub async fn run(command: Command, settings: &Settings) -> Result<()> {
    let (nats, index) = (
        settings
            .nats
            .as_ref()
            .context("this needs nats.url in the settings")?,
        open_beside(settings)?,
    );
    match command {
        Command::TakeOver => {
            take_over(&index, nats).await?;
            say!(
                "The buckets belong to index {} now. Its node reconciles them once it is running and synced.",
                index.id()
            );
        }
        Command::StartOver => {
            start_over(&index, nats).await?;
            say!(
                "SIDELIGHT_EVENTS belongs to index {} now, and starts again from 1. Consumers must start over too.",
                index.id()
            );
        }
    }
    Ok(())
}
