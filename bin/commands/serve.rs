//! `serve`: a resolver over NATS.

use std::time::Duration;

use anyhow::{Context, Result};
use sidelight::internal::{Settings, bind, bind_metrics, http_client};
use sidelight_api::{FleetApi, Service};
use sidelight_feed::nats::Fleet;
use url::Url;

use crate::service;

#[derive(clap::Args)]
pub struct Args {
    /// The NATS servers, separated by commas [default: the setting nats.url]
    #[arg(long, value_name = "URL")]
    pub nats: Option<String>,
    /// A node that answers requests for earlier versions
    #[arg(long, value_name = "URL")]
    history: Option<String>,
    /// /ready fails once the states are older than this
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = humantime::parse_duration)]
    max_age: Duration,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let stop = service::stop_signal()?;
    let fleet = Fleet::new(
        settings
            .nats
            .clone()
            .context("serve needs --nats URL, or nats.url in its settings")?,
    );
    let parse = |text: &str| {
        Url::parse(&if text.contains("://") {
            text.to_owned()
        } else {
            format!("http://{text}")
        })
    };
    let history = args
        .history
        .as_deref()
        .map(str::trim)
        .map(parse)
        .transpose()
        .context("--history must be a URL")?;
    let api = FleetApi {
        fleet: fleet.clone(),
        http: http_client(settings, history.as_ref(), false)?,
        history,
        max_age: args.max_age,
        max_staleness: settings.max_staleness,
    };
    let listener = bind(settings.listen)?;
    let metrics = bind_metrics(settings)?;
    service::notify_ready();
    tracing::info!(
        "resolving from NATS; serving http://{}",
        listener.local_addr()?
    );
    tokio::select! {
        () = sidelight_api::serve(listener, metrics, Service::fleet(api, stop)) => Ok(()),
        never = fleet.run() => match never {},
    }
}
