//! A signed request whose keys are on the disk, and sending it.

use std::path::PathBuf;

use sidelight_protocol::{Chain, Kind};

use crate::key::canonical;
use crate::name::Name;
use crate::node::Receipt;
use crate::record::Record;
use crate::{Error, Owner};

/// How far an operation is known to have come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// No node has acknowledged it.
    Unsent,
    /// The node has taken it.
    Sent,
    /// The DID's state holds it.
    Applied,
}

/// An operation that can be sent at any time, and any number of times.
#[derive(Clone, Debug)]
pub struct Operation {
    pub(crate) owner: Owner,
    pub(crate) name: Name,
    pub(crate) record: Record,
    /// It was made or tried before, so a queue may hold it.
    pub(crate) is_repeat: bool,
    /// At the last try the node's queue held an operation of the DID, which may be this one.
    is_in_doubt: bool,
    pub stage: Stage,
    /// What a sidelight node calls it, once it is sent.
    pub id: Option<String>,
    /// What its owner should know. Sending may add more.
    pub warnings: Vec<String>,
}

impl Operation {
    pub(crate) fn new(owner: &Owner, name: Name, record: Record) -> Operation {
        let folders = [Chain::Update, Chain::Recovery].map(|chain| owner.folder_for(chain));
        let exposures = folders.map(|folder| folder.exposure(name.suffix));
        let mut warnings: Vec<String> = exposures.into_iter().flatten().collect();
        warnings.dedup();
        Operation {
            owner: owner.clone(),
            name,
            record,
            is_repeat: false,
            is_in_doubt: false,
            stage: Stage::Unsent,
            id: None,
            warnings,
        }
    }

    pub(crate) fn applied(owner: &Owner, name: Name, record: Record) -> Operation {
        Operation {
            stage: Stage::Applied,
            ..Operation::new(owner, name, record)
        }
    }

    /// Which of the four it is.
    pub fn kind(&self) -> Kind {
        self.record.kind
    }

    /// The DID in its short form.
    pub fn did(&self) -> &str {
        &self.record.did
    }

    /// For a create, the form of the DID that resolves before it is published.
    pub fn long_form(&self) -> Option<String> {
        self.record.long_form()
    }

    /// The body for `POST /operations`. A DID that is deactivated already needs none.
    pub fn request(&self) -> Option<String> {
        let request = &self.record.request;
        (!request.is_null()).then(|| canonical(request))
    }

    /// The folder with the DID's keys.
    pub fn folder(&self) -> PathBuf {
        self.owner.keys.of(self.name.suffix)
    }

    /// The id and the private JWK's file of each key that was generated for the document.
    pub fn key_files(&self) -> impl Iterator<Item = (&str, PathBuf)> {
        let files = self.record.key_files.iter();
        files.map(|(id, file)| (id.as_str(), self.folder().join(file)))
    }

    /// For a create or a recover, the file with the recovery key that it commits to.
    pub fn recovery_key_file(&self) -> Option<PathBuf> {
        let folder = self.owner.folder_for(Chain::Recovery).of(self.name.suffix);
        let next = self.record.recovery_commitment.as_ref()?;
        Some(folder.join(format!("recovery-{next}.jwk"))).filter(|file| file.exists())
    }

    /// As [`Operation::send`], before a wait. That goes on trying if the node's queue may hold this
    /// operation already.
    pub async fn send_to_wait(&mut self) -> Result<(), Error> {
        match self.send().await {
            Err(_) if self.is_in_doubt => Ok(()),
            sent => sent,
        }
    }

    /// Hands it to the node, unless it is known to have applied.
    pub async fn send(&mut self) -> Result<(), Error> {
        let Some(request) = self.request().filter(|_| self.stage != Stage::Applied) else {
            return Ok(());
        };
        self.is_in_doubt = false;
        // A request does not name its network, and ION would pay to anchor a create again.
        let lookup = self.owner.node.look_up(&self.name).await?;
        if self.kind() == Kind::Create && lookup.state.is_ok() {
            self.stage = Stage::Applied;
            return Ok(());
        }
        let may_be_queued = std::mem::replace(&mut self.is_repeat, true);
        match self.owner.node.submit(request).await {
            Ok(Receipt::Taken { id, warning }) => {
                self.id = id;
                self.warnings.extend(warning);
            }
            // A DID has only one create.
            Ok(Receipt::Occupied(_)) if self.kind() == Kind::Create => {}
            Ok(Receipt::Occupied(error)) if may_be_queued && !lookup.is_sidelight => {
                self.is_in_doubt = true;
                return Err(Error::Refused(format!(
                    "{error}; the queued operation may be this one, from an earlier try, and \
                     waiting finds that out"
                )));
            }
            Ok(Receipt::Occupied(error)) | Err(error @ Error::Refused(_)) => {
                self.is_repeat = may_be_queued;
                return Err(error);
            }
            Err(error) => return Err(error),
        }
        self.stage = Stage::Sent;
        Ok(())
    }
}
