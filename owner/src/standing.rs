//! Where a DID stands, going by the key folder and the node.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use sidelight_jwk::PublicKey;
use sidelight_protocol::{Chain, Kind};
use tokio::time::sleep;

use crate::draft::document_key_file;
use crate::name::Name;
use crate::node::Lookup;
use crate::record::Record;
use crate::{Document, Error, Owner, Part};

/// What the key folder and the node know of a DID.
#[derive(Clone, Debug)]
pub struct Standing {
    /// The short form.
    pub did: String,
    /// Known if the DID was created with this folder.
    pub long_form: Option<String>,
    /// `unpublished`, `active` or `deactivated`, or `unknown` if the node did not tell.
    pub status: &'static str,
    /// Present once it is published.
    pub document: Option<Document>,
    /// Whether the key for the current update commitment is at hand, if there is one to ask about.
    pub has_update_key: Option<bool>,
    /// The same for the recovery commitment.
    pub has_recovery_key: Option<bool>,
    /// The type and status of an operation that the node has taken and not yet applied.
    pub pending: Option<(String, String)>,
    /// The types of the stored requests that could apply now.
    pub unapplied: Vec<Kind>,
    /// The folder with its keys.
    pub folder: PathBuf,
    /// The private JWK's file of each key in the document that was generated here, by id.
    pub key_files: BTreeMap<String, PathBuf>,
    /// Why this may be wrong or incomplete.
    pub warnings: Vec<String>,
}

impl Owner {
    /// Where each DID in the key folder stands. After a node has failed to answer, it is asked no
    /// more.
    pub async fn list(&self) -> Result<Vec<Standing>, Error> {
        let (mut standings, mut outage) = (Vec::new(), None);
        let mut suffixes = BTreeSet::new();
        for folder in self.recovery_keys.iter().chain([&self.keys]) {
            suffixes.extend(folder.suffixes()?);
        }
        for suffix in suffixes {
            let records = self.keys.records(suffix)?;
            let recorded = records
                .last()
                .and_then(|record| Name::parse(&record.did).ok());
            let mut name = Name::new(recorded.as_ref().map_or("ion", |name| &name.method), suffix);
            let mut lookup = match outage.take() {
                Some(error) => Err(error),
                None if standings.is_empty() => self.node.look_up(&name).await,
                None => self.look_up_patiently(&name).await,
            };
            // One that was made offline may have been published on the node's network.
            if matches!(lookup, Err(Error::InvalidDid(_)))
                && let Ok(other) = self.name_for(suffix).await
                && let Ok(found) = self.node.look_up(&other).await
                && (found.state.is_ok() || recorded.is_none())
            {
                (name, lookup) = (other, Ok(found));
            }
            if let Err(error @ Error::Unavailable(_)) = &lookup {
                outage = Some(error.clone());
            }
            standings.push(self.standing(&name, lookup).await?);
        }
        Ok(standings)
    }

    /// A node that has been answering may only want a pause.
    async fn look_up_patiently(&self, name: &Name) -> Result<Lookup, Error> {
        for seconds in [1, 2, 4] {
            match self.node.look_up(name).await {
                Err(Error::Unavailable(_)) => sleep(Duration::from_secs(seconds)).await,
                lookup => return lookup,
            }
        }
        self.node.look_up(name).await
    }

    /// Where one DID stands. It fails if neither the folder nor the node knows it.
    pub async fn show(&self, did: &str) -> Result<Standing, Error> {
        let name = Name::parse(did)?;
        let is_held = self.keys.of(name.suffix).exists();
        let lookup = match self.node.look_up(&name).await {
            Err(error) if !is_held => return Err(error),
            Ok(Lookup {
                state: Err(words), ..
            }) if !is_held && name.initial_state().is_none() => {
                let folder = self.keys.root.display();
                return Err(Error::NotFound(format!(
                    "{folder} has no keys of {name}, and {words}"
                )));
            }
            lookup => lookup,
        };
        self.standing(&name, lookup).await
    }

    async fn standing(
        &self,
        name: &Name,
        lookup: Result<Lookup, Error>,
    ) -> Result<Standing, Error> {
        let records = self.keys.records(name.suffix)?;
        let create = records.iter().find(|record| record.kind == Kind::Create);
        let create = create.cloned().map(|record| Record {
            did: name.to_string(),
            ..record
        });
        let mut standing = Standing {
            did: name.to_string(),
            long_form: create.as_ref().and_then(Record::long_form),
            status: "unknown",
            document: None,
            has_update_key: None,
            has_recovery_key: None,
            pending: None,
            unapplied: Vec::new(),
            folder: self.keys.of(name.suffix),
            key_files: BTreeMap::new(),
            warnings: self.keys.damage(name.suffix)?,
        };
        standing.warnings.extend(self.keys.exposure(name.suffix));
        let lookup = match lookup {
            Ok(lookup) => lookup,
            Err(error) => {
                standing.warnings.push(error.to_string());
                return Ok(standing);
            }
        };
        let state = lookup.state.ok();
        let commitment = |chain| match &state {
            Some(state) => state.commitment(chain),
            None => create.as_ref()?.next(chain),
        };
        let has_key = |chain| match commitment(chain).map(|at| self.signer(name.suffix, chain, at))
        {
            None => Ok(None),
            Some(Ok(_)) => Ok(Some(true)),
            Some(Err(Error::NoKey(_))) => Ok(Some(false)),
            Some(Err(error)) => Err(error),
        };
        standing.has_update_key = has_key(Chain::Update)?;
        standing.has_recovery_key = has_key(Chain::Recovery)?;
        standing.status = match &state {
            None => "unpublished",
            Some(state) if state.is_deactivated => "deactivated",
            Some(_) => "active",
        };
        standing.warnings.extend(lookup.stale);
        for record in &records {
            let is_unapplied = match &record.answers {
                Some(answered) => commitment(record.chain()) == Some(answered),
                None => state.is_none(),
            };
            standing
                .unapplied
                .extend(is_unapplied.then_some(record.kind));
        }
        if let Some(state) = state {
            standing.key_files = key_files(&standing, &records, &state.document);
            standing.document = Some(state.document);
        }
        if lookup.is_sidelight {
            let report = self.node.report(&standing.did).await.ok().flatten();
            let open = report.filter(|report| report.outcome.is_none());
            standing.pending = open.map(|report| (report.kind, report.status));
        }
        Ok(standing)
    }
}

/// Several keys may have had one id, so a file counts only if its name holds the key's hash.
fn key_files(
    standing: &Standing,
    records: &[Record],
    document: &Document,
) -> BTreeMap<String, PathBuf> {
    let file_of = |key: &Part| {
        let jwk = serde_json::from_str(key.content.as_ref()?.get()).ok()?;
        let file = document_key_file(key.id(), &PublicKey::from_jwk(&jwk).ok()?);
        let is_ours = |record: &Record| record.key_files.get(key.id()) == Some(&file);
        let path = standing.folder.join(&file);
        (records.iter().any(is_ours) && path.exists()).then(|| (key.id().to_owned(), path))
    };
    document.keys.iter().filter_map(file_of).collect()
}
