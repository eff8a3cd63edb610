//! Decides which list is the consortium's: from a genesis file, from the last one, or on first use.

use std::path::Path;
use std::time::Duration;

use sidelight_base::now;

use crate::web::Web;
use crate::{Domain, Error, List, Settings, cache, disk, history};

/// What the trust in a list goes back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// Nothing but the domain, and the members that the list itself names.
    FirstUse,
    /// A list that was trusted before.
    Remembered,
    /// The genesis file.
    Genesis,
}

pub(crate) struct Trusted {
    pub list: List,
    pub basis: Basis,
    /// Members that the list before did not have. Those before them sign for their entry.
    pub admitted: Vec<Domain>,
    /// The fingerprint of the genesis file that it descends from.
    pub genesis: Option<String>,
    /// When the consortium last served it as current, in Unix milliseconds, or 0.
    pub seen: u64,
    /// Why the consortium's server was of no use, if the remembered list stands in for it.
    pub unreachable: Option<String>,
}

impl Trusted {
    fn new(list: List, basis: Basis) -> Trusted {
        Trusted {
            genesis: (basis == Basis::Genesis).then(|| list.fingerprint()),
            list,
            basis,
            admitted: Vec::new(),
            seen: 0,
            unreachable: None,
        }
    }

    /// What is left of the list's `maxAge`.
    pub fn time_left(&self) -> Duration {
        let age = Duration::from_millis(now().saturating_sub(self.seen));
        match self.seen {
            0 => Duration::ZERO,
            _ => self.list.policy().max_age_or_default().saturating_sub(age),
        }
    }

    fn advance(&mut self, next: List) {
        let is_new = |domain: &Domain| self.list.members().iter().all(|old| old.domain != *domain);
        let domains = next.members().iter().map(|member| member.domain.clone());
        self.admitted = domains.filter(is_new).collect();
        (self.list, self.seen) = (next, 0);
    }
}

/// Gets the current list, and checks that it follows from what is trusted already. `keep` says
/// whether the cache may be written.
pub(crate) async fn current(web: &Web, settings: &Settings, keep: bool) -> Result<Trusted, Error> {
    let (domain, start) = (&settings.domain, starting_point(web, settings).await?);
    let served = web.file(domain, &domain.file()).await;
    // A server that is down may still answer 200, with a page that says so.
    let is_page = |bytes: &[u8]| start.is_some() && bytes.trim_ascii_start().starts_with(b"<");
    let served = served.and_then(|bytes| match is_page(&bytes) {
        true => Err(format!("{}, which is a web page", domain.file())),
        false => Ok(bytes),
    });
    let bytes = match served {
        Ok(bytes) => bytes,
        Err(cause) => {
            return match start.filter(|trusted| !trusted.time_left().is_zero()) {
                Some(trusted) => Ok(Trusted {
                    unreachable: Some(cause),
                    ..trusted
                }),
                None => Err(Error::Unavailable(domain.clone(), cause)),
            };
        }
    };
    let list =
        List::read_of(domain, bytes).map_err(|cause| Error::Invalid(domain.clone(), cause))?;
    let mut trusted = start.unwrap_or_else(|| Trusted::new(list.clone(), Basis::FirstUse));
    let before = trusted.list.fingerprint();
    let outcome = update(web, &mut trusted, list).await;
    // Steps that verified hold whatever comes of the rest, so members who left cannot come back.
    if keep && trusted.list.fingerprint() != before {
        cache::store(settings, &trusted);
    }
    outcome.map_err(|cause| {
        let advice = match trusted.basis {
            Basis::Genesis => "review the list, and make it the genesis file".into(),
            _ => format!(
                "review the list, and delete {}",
                cache::path(settings).display()
            ),
        };
        Error::History(
            domain.clone(),
            format!("{cause}. To trust it anyway, {advice}"),
        )
    })?;
    Ok(trusted)
}

async fn update(web: &Web, trusted: &mut Trusted, current: List) -> Result<(), String> {
    for next in history::steps(web, &trusted.list, current.clone()).await? {
        next.check_signed_by(&trusted.list).map_err(|shortfall| {
            format!("too few of the members before it have signed a step: {shortfall}")
        })?;
        trusted.advance(next);
    }
    (trusted.list, trusted.seen) = (current, now());
    Ok(())
}

/// The remembered list, unless there is a genesis file that it does not descend from.
async fn starting_point(web: &Web, settings: &Settings) -> Result<Option<Trusted>, Error> {
    let Some(path) = &settings.genesis_file else {
        return cache::load(settings);
    };
    let mut genesis = Trusted::new(read_genesis(path, &settings.domain)?, Basis::Genesis);
    Ok(Some(match cache::load(settings)? {
        Some(remembered) if remembered.genesis == genesis.genesis => Trusted {
            basis: Basis::Genesis,
            ..remembered
        },
        // It was trusted on other grounds. As far as it follows from the genesis file, it is kept,
        // so that the server cannot go back to an older list.
        Some(remembered) => {
            if update(web, &mut genesis, remembered.list).await.is_ok() {
                genesis.seen = remembered.seen;
            }
            genesis
        }
        None => genesis,
    }))
}

fn read_genesis(path: &Path, domain: &Domain) -> Result<List, Error> {
    let refuse = |cause| Error::file(path, format!("it cannot be the genesis file: {cause}"));
    let list = List::read_of(domain, disk::read(path)?).map_err(refuse)?;
    list.check_signed_by(&list)
        .map_err(|shortfall| refuse(format!("too few members have signed it: {shortfall}")))?;
    Ok(list)
}
