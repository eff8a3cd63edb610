//! Tells the follower which nodes to follow: those that the settings name, and a consortium's.

use std::time::Duration;

use sidelight_base::ThrottledLog;
use sidelight_cas::{Endpoint, Protocol};
use sidelight_consortium::{Endorsed, discover};
use sidelight_follow::Follower;

use crate::config::Settings;
use crate::{Error, wiring};

/// The wait after a discovery that failed. It doubles up to the longest.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(600);

/// The nodes that the settings name.
pub fn named_nodes(settings: &Settings) -> Vec<Endpoint> {
    let urls = settings.follow.nodes.iter();
    urls.map(|url| wiring::endpoint(settings, Protocol::Gateway, url))
        .collect()
}

/// How to ask the consortium, if the settings name one.
pub fn consortium(settings: &Settings) -> Option<sidelight_consortium::Settings> {
    Some(sidelight_consortium::Settings {
        domain: settings.follow.consortium.clone()?,
        genesis_file: settings.follow.genesis_file.clone(),
        cache_dir: settings.data_dir.clone(),
        network: settings.network.clone(),
        proxy: settings.proxy.clone(),
    })
}

/// The nodes of the members that endorse a list. They get none of the operator's headers, since a
/// stranger has chosen their paths.
pub fn endorsed_nodes(endorsed: &Endorsed) -> Vec<Endpoint> {
    let endpoint = |url: &url::Url| Endpoint {
        protocol: Protocol::Gateway,
        url: url.clone(),
        headers: Default::default(),
        is_public_only: !endorsed.report.domain.is_loopback(),
    };
    endorsed.endpoints.iter().map(endpoint).collect()
}

/// Keeps the follower's list current. It returns only what waiting cannot cure.
pub(crate) async fn keep_list(settings: &Settings, follower: &Follower) -> Error {
    let consortium = consortium(settings);
    let (mut members, mut retry) = (Vec::new(), FIRST_RETRY);
    let mut log = ThrottledLog::default();
    loop {
        let (mut fault, mut pause) = (None, Duration::MAX);
        if let Some(consortium) = &consortium {
            match discover(consortium).await {
                Ok(endorsed) => {
                    for (member, cause) in endorsed.report.faults() {
                        let message =
                            format!("the member {member} is not followed: {}", one_line(&cause));
                        log.warn_on(&member.to_string(), &message);
                        fault.get_or_insert(message);
                    }
                    members = endorsed_nodes(&endorsed);
                    (pause, retry) = (endorsed.max_age, FIRST_RETRY);
                }
                Err(error @ sidelight_consortium::Error::File(..)) if members.is_empty() => {
                    return Error::config(error);
                }
                // The last members stay. They prove what they give, so they are better than none.
                Err(error) => {
                    let message = format!(
                        "the consortium's list cannot be used: {}",
                        one_line(&error.to_string())
                    );
                    log.warn(&message);
                    fault = Some(message);
                    (pause, retry) = (retry, LONGEST_RETRY.min(retry * 2));
                }
            }
        }
        let nodes = [named_nodes(settings), members.clone()].concat();
        if let Err(error) = follower.set_nodes(nodes, fault) {
            return wiring::tls_failed(error);
        }
        tokio::time::sleep(pause).await;
    }
}

/// An error may quote a stranger, who must not split a log's line or act on a terminal.
fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}
