//! The list: a consortium's file, which names its members and carries their signatures.

use std::path::Path;
use std::time::Duration;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sidelight_protocol::{Network, encoding};

use crate::policy::Policy;
use crate::{Domain, Error, Fault, Identity, Jws, PublicKey, Shortfall, disk, json, parameters};

const MAX_MEMBERS: usize = 32;

/// One member, as a list names it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub domain: Domain,
    pub did: String,
    #[serde(rename = "publicKey", alias = "public_key", default)]
    pub(crate) listed_key: ListedKey,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ListedKey {
    /// A DID URL, which may be relative.
    pub id: String,
    pub jwk: Value,
}

impl Entry {
    /// Reads the file that [`crate::Site::add_member`] wrote.
    pub fn load(path: &Path) -> Result<Entry, Error> {
        let bytes = disk::read(path)?;
        let read = || {
            let mut entry: Entry = json::read(&bytes)?;
            entry.check_did()?;
            if !entry.listed_key.jwk["d"].is_null() {
                return Err("it holds a secret key, which must not be published".into());
            }
            // Signers are shown the key alone, so nothing else in its JWK goes into the list.
            entry.listed_key.jwk = PublicKey::from_jwk(&entry.listed_key.jwk)?.jwk();
            Ok(entry)
        };
        read().map_err(|cause: String| Error::file(path, format!("not a member's entry: {cause}")))
    }

    fn check_did(&self) -> Result<(), String> {
        if is_did(&self.did) {
            return Ok(());
        }
        Err(format!("the did of {} is not a DID", self.domain))
    }

    /// The key that the member signs with.
    pub fn key(&self) -> Result<PublicKey, Fault> {
        PublicKey::from_jwk(&self.listed_key.jwk).map_err(Fault::WrongKey)
    }
}

/// Whether the text has a DID's form and characters.
pub(crate) fn is_did(text: &str) -> bool {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || ".-_:%".contains(letter);
    let parts = text
        .strip_prefix("did:")
        .and_then(|rest| rest.split_once(':'));
    parts.is_some_and(|(method, id)| !method.is_empty() && !id.is_empty())
        && text.chars().all(is_allowed)
}

/// The members that have counted so far. No key and no domain counts twice.
#[derive(Default)]
pub(crate) struct Tally(Vec<(Domain, PublicKey)>);

impl Tally {
    pub fn count(&mut self, entry: &Entry) -> Result<(), Fault> {
        let key = entry.key()?;
        for (domain, counted) in &self.0 {
            if domain.is_same_party(&entry.domain) {
                return Err(Fault::Duplicate("domain", domain.to_string()));
            }
            if *counted == key {
                return Err(Fault::Duplicate("key", domain.to_string()));
            }
        }
        self.0.push((entry.domain.clone(), key));
        Ok(())
    }
}

#[derive(Clone, Debug, Deserialize)]
struct Payload {
    domain: Domain,
    policy: Policy,
    members: Vec<Entry>,
    previous: Option<String>,
}

/// A list that is well formed. Nothing is known yet about who signed it.
#[derive(Clone, Debug)]
pub struct List {
    /// The file as it came, since the next list names it by the hash of these.
    bytes: Vec<u8>,
    jws: Jws,
    payload: Payload,
}

impl List {
    pub(crate) fn read(bytes: Vec<u8>) -> Result<List, String> {
        let jws = Jws::read(&bytes)?;
        let payload: Payload = jws.content()?;
        if !(1..=MAX_MEMBERS).contains(&payload.members.len()) {
            return Err(format!("it must have 1 to {MAX_MEMBERS} members"));
        }
        payload.members.iter().try_for_each(Entry::check_did)?;
        payload.policy.history_hash()?;
        Ok(List {
            bytes,
            jws,
            payload,
        })
    }

    /// Reads a list that must be this consortium's.
    pub(crate) fn read_of(domain: &Domain, bytes: Vec<u8>) -> Result<List, String> {
        let list = List::read(bytes)?;
        if list.domain() != domain {
            return Err(format!("it is of {}, and not of {domain}", list.domain()));
        }
        Ok(list)
    }

    /// Reads a list from a file.
    pub fn load(path: &Path) -> Result<List, Error> {
        List::read(disk::read(path)?).map_err(|cause| Error::file(path, cause))
    }

    /// Writes it to a file, in place of any that is there.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        disk::replace(path, &self.bytes)
    }

    /// The consortium's domain.
    pub fn domain(&self) -> &Domain {
        &self.payload.domain
    }

    /// In the order of the file.
    pub fn members(&self) -> &[Entry] {
        &self.payload.members
    }

    /// How many members a client must hear from. It is all of them if the policy gives none, or 0.
    pub fn needed(&self) -> usize {
        match self.payload.policy.num_queries {
            None | Some(0) => self.members().len(),
            Some(number) => number.try_into().unwrap_or(usize::MAX),
        }
    }

    /// The hash of the list before this one.
    pub fn previous(&self) -> Option<&str> {
        let previous = self.payload.previous.as_deref();
        previous.filter(|hash| !hash.is_empty())
    }

    /// The hash of the payload, which stays the same as signatures are added.
    pub fn fingerprint(&self) -> String {
        history_name(&self.jws.payload())
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.payload.policy
    }

    pub(crate) fn has_payload_of(&self, jws: &Jws) -> bool {
        self.jws.payload() == jws.payload()
    }

    /// Whether the two differ at most in their signatures.
    pub(crate) fn is_same_version(&self, other: &List) -> bool {
        self.has_payload_of(&other.jws)
    }

    /// Whether `previous` is the hash of this file, in base64url or in hex.
    pub(crate) fn follows(&self, file: &[u8]) -> bool {
        let (Some(previous), Ok(algorithm)) = (self.previous(), self.policy().history_hash())
        else {
            return false;
        };
        let hash = digest(algorithm, file);
        previous == encoding::encode(hash) || previous.eq_ignore_ascii_case(&hex::encode(hash))
    }

    /// Checks that a member, of this list or of the one before, has signed this list.
    pub fn check_signature(&self, member: &Entry) -> Result<(), Fault> {
        let id = &member.listed_key.id;
        // A relative id may be every member's, so it says nothing about who signed.
        let is_named = || match id.starts_with('#') {
            true => self.jws.names(&format!("{}{id}", member.did)),
            false => self.jws.names(id),
        };
        if self.jws.is_signed_by(&member.key()?) {
            Ok(())
        } else if is_named() {
            Err(Fault::InvalidSignature("the list"))
        } else {
            Err(Fault::NoSignature("the list"))
        }
    }

    /// Checks that as many of the members of `authority` have signed this list as it demands.
    pub fn check_signed_by(&self, authority: &List) -> Result<(), Shortfall> {
        let (mut tally, mut others) = (Tally::default(), Vec::new());
        for member in authority.members() {
            if let Err(fault) = self
                .check_signature(member)
                .and_then(|()| tally.count(member))
            {
                others.push((member.domain.clone(), fault.to_string()));
            }
        }
        let (counted, needed) = (tally.0.len(), authority.needed());
        if counted >= needed {
            return Ok(());
        }
        Err(Shortfall {
            counted,
            needed,
            others,
        })
    }

    /// The same list with one more signature.
    pub fn signed(&self, identity: &Identity) -> Result<List, Error> {
        let is_own = |member: &Entry| member.key().as_ref() == Ok(identity.public_key());
        // A member that leaves signs the list that drops it.
        if self.previous().is_none() && !self.members().iter().any(is_own) {
            return Err(Error::Refused(
                "the key is no member's, so its signature would count for nothing".into(),
            ));
        }
        let mut jws = self.jws.clone();
        identity.sign(&mut jws)?;
        List::read(jws.to_bytes()).map_err(|cause| Error::Invalid(self.domain().clone(), cause))
    }
}

/// The name that a file has in `history/`, without `.json`.
pub(crate) fn history_name(file: &[u8]) -> String {
    encoding::encode(digest(&SHA256, file))
}

/// What goes into a new list.
pub struct Draft<'a> {
    pub domain: Domain,
    pub members: Vec<Entry>,
    pub needed: usize,
    pub max_age: Duration,
    pub network: &'a Network,
    pub previous: Option<List>,
}

impl Draft<'_> {
    /// The list with no signature, unless no client could accept it.
    pub fn to_list(&self) -> Result<List, Error> {
        self.check().map_err(Error::Refused)?;
        let mut payload = json!({
            "domain": self.domain,
            "policy": {
                "cache": {"maxAge": self.max_age.as_secs()},
                "numQueries": self.needed,
                "historyHash": "SHA256",
                "sidetree": parameters::of(self.network),
            },
            "members": self.members,
        });
        if let Some(previous) = &self.previous {
            payload["previous"] = history_name(previous.bytes()).into();
        }
        List::read(Jws::new(&payload).to_bytes())
            .map_err(|cause| Error::Invalid(self.domain.clone(), cause))
    }

    fn check(&self) -> Result<(), String> {
        let count = self.members.len();
        if !(1..=count).contains(&self.needed) {
            return Err(format!(
                "numQueries must be 1 to {count}, the number of members"
            ));
        }
        if let Some(previous) = &self.previous
            && *previous.domain() != self.domain
        {
            return Err(format!("the previous list is of {}", previous.domain()));
        }
        let mut tally = Tally::default();
        for member in &self.members {
            let domain = &member.domain;
            if *domain == self.domain {
                return Err(format!(
                    "{domain} cannot be both the consortium and a member: their files would have one address"
                ));
            }
            self.domain.may_name(&domain.well_known(""))?;
            tally
                .count(member)
                .map_err(|fault| format!("{domain}: {fault}"))?;
        }
        Ok(())
    }
}
