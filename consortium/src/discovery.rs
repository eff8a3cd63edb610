//! From a consortium's domain to the endpoints of the members that endorse its list.

use std::path::PathBuf;
use std::time::Duration;

use futures::future::join_all;
use sidelight_protocol::Network;
use url::Url;

use crate::list::Tally;
use crate::web::Web;
use crate::{Basis, Domain, Endorsement, Error, Fault, Shortfall};
use crate::{cache, endorsement, parameters, trust};

/// The bounds on when to ask again, whatever the files say.
const MIN_AGE: Duration = Duration::from_secs(1);
const MIN_PUBLIC_AGE: Duration = Duration::from_secs(60);
const MAX_AGE: Duration = Duration::from_secs(24 * 3600);
/// When to ask again while a member or the consortium's server fails.
const RETRY_AGE: Duration = Duration::from_secs(600);

/// Which consortium to ask, and on what terms.
#[derive(Clone)]
pub struct Settings {
    pub domain: Domain,
    /// A list that the operator has reviewed, from which the current one must descend.
    pub genesis_file: Option<PathBuf>,
    /// Where the last trusted list is kept. It is made if it does not exist.
    pub cache_dir: PathBuf,
    pub network: Network,
    pub proxy: Option<Url>,
}

/// The outcome of a discovery in which enough members endorsed the list.
#[derive(Clone, Debug)]
pub struct Endorsed {
    /// The base URLs of all the members that did, each once.
    pub endpoints: Vec<Url>,
    /// When to ask again.
    pub max_age: Duration,
    /// Every member's verdict.
    pub report: Report,
}

/// What was found of each member of a list.
#[derive(Clone, Debug)]
pub struct Report {
    pub domain: Domain,
    pub basis: Basis,
    pub fingerprint: String,
    pub needed: usize,
    pub members: Vec<Verdict>,
    /// When to ask again.
    pub max_age: Duration,
    /// Why the consortium's server was of no use, if the remembered list stands in for it.
    pub unreachable: Option<String>,
}

/// Whether one member endorses the list.
#[derive(Clone, Debug)]
pub struct Verdict {
    pub domain: Domain,
    pub did: String,
    pub outcome: Result<Endorsement, Fault>,
}

impl Report {
    /// The members that endorse the list.
    pub fn endorsers(&self) -> impl Iterator<Item = (&Domain, &Endorsement)> {
        let members = self.members.iter();
        members.filter_map(|member| Some((&member.domain, member.outcome.as_ref().ok()?)))
    }

    /// The others, each with its cause.
    pub fn faults(&self) -> Vec<(Domain, String)> {
        let fault = |member: &Verdict| {
            let fault = member.outcome.as_ref().err()?;
            Some((member.domain.clone(), fault.to_string()))
        };
        self.members.iter().filter_map(fault).collect()
    }

    /// Checks that enough members endorse the list.
    pub fn check(&self) -> Result<(), Error> {
        let shortfall = Shortfall {
            counted: self.endorsers().count(),
            needed: self.needed,
            others: self.faults(),
        };
        if shortfall.counted < shortfall.needed {
            return Err(Error::Unendorsed(self.domain.clone(), shortfall));
        }
        Ok(())
    }
}

/// Finds the endpoints of the members that endorse the consortium's list, if enough of them do.
pub async fn discover(settings: &Settings) -> Result<Endorsed, Error> {
    let report = survey(settings).await?;
    report.check()?;
    let mut endpoints = Vec::new();
    for endpoint in report.endorsers().flat_map(|(_, member)| &member.endpoints) {
        if !endpoints.contains(endpoint) {
            endpoints.push(endpoint.clone());
        }
    }
    Ok(Endorsed {
        endpoints,
        max_age: report.max_age,
        report,
    })
}

/// Gives every member's verdict, also where too few endorse the list. See [`Report::check`].
pub async fn survey(settings: &Settings) -> Result<Report, Error> {
    survey_with(&Web::new(settings.proxy.clone()), settings, true).await
}

/// All members are asked at once, so one that fails is replaced with no delay. `keep` says whether
/// the cache may be written.
pub(crate) async fn survey_with(
    web: &Web,
    settings: &Settings,
    keep: bool,
) -> Result<Report, Error> {
    let trusted = trust::current(web, settings, keep).await?;
    let (list, domain) = (&trusted.list, &settings.domain);
    parameters::check(&list.policy().sidetree, &settings.network)
        .map_err(|differences| Error::OtherNetwork(domain.clone(), differences))?;

    let mut checks = Vec::new();
    for entry in list.members() {
        checks.push(endorsement::check(web, &trusted, entry));
    }
    let outcomes = join_all(checks).await;
    let (mut tally, mut members) = (Tally::default(), Vec::new());
    let mut max_age = match trusted.unreachable {
        Some(_) => trusted.time_left().min(RETRY_AGE),
        None => list.policy().max_age_or_default(),
    };
    for (entry, outcome) in list.members().iter().zip(outcomes) {
        let outcome = outcome.and_then(|endorsed| tally.count(entry).map(|()| endorsed));
        max_age = max_age.min(match &outcome {
            Ok(endorsed) => endorsed.max_age.unwrap_or(MAX_AGE),
            Err(_) => RETRY_AGE,
        });
        members.push(Verdict {
            domain: entry.domain.clone(),
            did: entry.did.clone(),
            outcome,
        });
    }
    let min_age = if domain.is_loopback() {
        MIN_AGE
    } else {
        MIN_PUBLIC_AGE
    };
    let report = Report {
        domain: domain.clone(),
        basis: trusted.basis,
        fingerprint: list.fingerprint(),
        needed: list.needed(),
        members,
        max_age: max_age.clamp(min_age, MAX_AGE),
        unreachable: trusted.unreachable.clone(),
    };
    if keep && report.check().is_ok() {
        cache::store(settings, &trusted);
    }
    Ok(report)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn discovery_runs_as_a_task_and_reads_the_genesis_file_first() {
        let folder = tempfile::tempdir().unwrap();
        let settings = Settings {
            domain: Domain::parse("127.0.0.1:1").unwrap(),
            genesis_file: Some(folder.path().join("absent.json")),
            cache_dir: folder.path().into(),
            network: sidelight_protocol::Preset::Regtest.network(),
            proxy: None,
        };
        let task = tokio::spawn(async move { discover(&settings).await });
        assert!(matches!(task.await.unwrap(), Err(Error::File(..))));
    }
}
