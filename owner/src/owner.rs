//! Prepares the four operations. Each has its keys on the disk before it is handed out.

use std::path::Path;

use serde_json::{Value, json};
use sidelight_base::spawn_blocking;
use sidelight_jwk::SecretKey;
use sidelight_protocol::{Chain, Hash, Kind, Suffix, is_method};

use crate::compare::{check_removals, dropped};
use crate::draft::{self, Draft, document_key_file};
use crate::folder::KeyFolder;
use crate::key::commitment;
use crate::name::Name;
use crate::node::Lookup;
use crate::record::{Record, chain_of};
use crate::state::State;
use crate::{Changes, Error, Node, Operation};

/// The networks that a node is asked about when none is named.
const METHODS: [&str; 2] = ["ion", "ion:test"];

/// Someone who holds DIDs: a key folder, and the node that they use.
#[derive(Clone, Debug)]
pub struct Owner {
    pub node: Node,
    pub(crate) keys: KeyFolder,
    pub(crate) recovery_keys: Option<KeyFolder>,
    method: Option<String>,
    /// Its requests are only printed. A real recover never takes over the keys of such a one, since
    /// the key folder may have been stolen in between.
    pub is_rehearsing: bool,
}

impl Owner {
    /// Nothing is written until an operation is made.
    pub fn new(keys: &Path, node: Node) -> Result<Owner, Error> {
        Ok(Owner {
            node,
            keys: KeyFolder::open(keys)?,
            recovery_keys: None,
            method: None,
            is_rehearsing: false,
        })
    }

    /// New recovery keys go into this folder, and it is searched for the current one.
    pub fn set_recovery_keys(&mut self, folder: &Path) -> Result<(), Error> {
        self.recovery_keys = Some(KeyFolder::open(folder)?);
        Ok(())
    }

    /// New DIDs get this method, such as `ion:test`, and the node is not asked for it.
    pub fn set_method(&mut self, method: &str) -> Result<(), Error> {
        if !is_method(method) {
            return Err(Error::Invalid(format!(
                "{method:?} is no method, as ion and ion:test are"
            )));
        }
        self.method = Some(method.to_owned());
        Ok(())
    }

    /// Makes a new DID.
    pub async fn create(&self, changes: &Changes) -> Result<Operation, Error> {
        let intent = changes.intent(Kind::Create)?;
        let draft = Draft::new(Kind::Create, changes, None)?;
        let name = self.name_for(draft.suffix).await?;
        let (owner, warnings) = (self.clone(), changes.warnings());
        spawn_blocking(move || {
            let _lock = owner.keys.lock(name.suffix)?;
            let record = owner.store(&name, &draft, &intent)?;
            let mut operation = Operation::new(&owner, name, record);
            operation.warnings.extend(warnings);
            Ok(operation)
        })
        .await
    }

    /// The create of a DID that was made before, from the key folder or from a long form.
    pub fn publish(&self, did: &str) -> Result<Operation, Error> {
        let name = Name::parse(did)?;
        let records = self.keys.records(name.suffix)?;
        let stored = (records.into_iter()).find(|record| record.kind == Kind::Create);
        let record = match (stored, name.initial_state()) {
            (Some(record), _) => Record {
                did: name.to_string(),
                ..record
            },
            (None, Some(state)) => foreign_create(&name, &state)?,
            (None, None) => {
                return Err(Error::NotFound(format!(
                    "{} holds no create of {name}; give the DID in its long form",
                    self.keys.root.display()
                )));
            }
        };
        let mut operation = Operation::new(self, name, record);
        operation.is_repeat = true;
        Ok(operation)
    }

    /// Makes an update, a recover or a deactivate, signed with the key that matches the commitment
    /// which the node has now.
    pub async fn change(
        &self,
        kind: Kind,
        did: &str,
        changes: &Changes,
    ) -> Result<Operation, Error> {
        let (name, mut intent) = (Name::parse(did)?, changes.intent(kind)?);
        if kind == Kind::Recover && self.is_rehearsing {
            intent = Hash::of(format!("a dry run of {intent}")).to_string();
        }
        let Lookup { state, stale, .. } = self.node.look_up(&name).await?;
        let (owner, changes) = (self.clone(), changes.clone());
        let is_current = stale.is_none();
        let prepare = move || {
            let state = state.map_err(|words| owner.unpublished(&name, &words))?;
            let mut operation = owner.prepare(kind, name, &changes, &intent, &state, is_current)?;
            operation.warnings.extend(changes.warnings());
            Ok(operation)
        };
        match (spawn_blocking(prepare).await, stale) {
            (Ok(mut operation), stale) => {
                operation.warnings.extend(stale);
                Ok(operation)
            }
            (Err(Error::NotFound(words) | Error::NoKey(words)), Some(stale)) => {
                Err(Error::Unavailable(format!("{words}; but {stale}")))
            }
            (Err(error), _) => Err(error),
        }
    }

    /// The DID with this suffix on the network that was named, or else on the node's.
    pub(crate) async fn name_for(&self, suffix: Suffix) -> Result<Name, Error> {
        if let Some(method) = &self.method {
            return Ok(Name::new(method, suffix));
        }
        let [main, test] = METHODS.map(|method| Name::new(method, suffix));
        match self.node.look_up(&main).await {
            Err(Error::InvalidDid(_)) => self.node.look_up(&test).await.map(|_| test),
            answer => answer.map(|_| main),
        }
    }

    fn unpublished(&self, name: &Name, words: &str) -> Error {
        let fix = match self.publish(&name.to_string()) {
            Ok(_) => format!("; to send its create and wait: sidelight did publish {name} --wait"),
            Err(_) => String::new(),
        };
        Error::NotFound(format!("the DID is not published yet; {words}{fix}"))
    }

    fn prepare(
        &self,
        kind: Kind,
        name: Name,
        changes: &Changes,
        intent: &str,
        state: &State,
        is_current: bool,
    ) -> Result<Operation, Error> {
        let (suffix, chain) = (name.suffix, chain_of(kind));
        if state.is_deactivated && kind == Kind::Deactivate {
            let record = Record::bare(&name, kind);
            return Ok(Operation::applied(self, name, record));
        }
        if state.is_deactivated {
            return Err(Error::NotApplied(format!("{name} is deactivated for good")));
        }
        let Some(current) = state.commitment(chain) else {
            let fault = "the DID has no update commitment, because the node lacks the changes of \
                         its last create or recover; only a recover can give it a new one";
            return Err(Error::NotApplied(fault.into()));
        };
        let signer = self.signer(suffix, chain, current)?;
        // A deactivate makes no key, so it works from a backup that cannot be written.
        let may_not_write = kind == Kind::Deactivate;
        let _lock = match self.keys.lock(suffix) {
            Err(_) if may_not_write => None,
            lock => Some(lock?),
        };
        let records = self.keys.records(suffix)?;
        let is_open = |record: &Record| {
            record.answers.is_some()
                && record.answers.as_deref() == state.commitment(record.chain())
        };

        // Asking again for a new key or a recovery rotates keys, so those are never done already.
        // Nor is an update that a later request may be about to undo.
        let is_done =
            |record: &&Record| record.intent == intent && record.next(chain) == Some(current);
        if kind == Kind::Update
            && is_current
            && !changes.generates_keys()
            && !records.iter().any(is_open)
            && let Some(done) = records.iter().find(is_done)
        {
            return Ok(Operation::applied(self, name, done.clone()));
        }
        check_removals(changes, &state.document)?;

        let mut earlier = None;
        let stored = match kind {
            Kind::Recover => self.folder_for(chain).records(suffix)?,
            _ => records,
        };
        for record in stored {
            let is_whole = kind == Kind::Deactivate || !record.request.is_null();
            if record.intent == intent
                && is_whole
                && is_open(&record)
                && self.can_repeat(suffix, &record)?
            {
                earlier = Some(record);
            }
        }
        let is_repeat = earlier.is_some();
        let draft = Draft::new(kind, changes, Some((suffix, &signer)))?;
        let mut record = match earlier.map_or_else(|| self.store(&name, &draft, intent), Ok) {
            Err(_) if may_not_write => draft.record(&name, intent),
            record => record?,
        };
        if kind == Kind::Deactivate {
            record.request = draft.request;
        }
        record.did = name.to_string();
        let mut operation = Operation::new(self, name, record);
        operation.is_repeat = is_repeat;
        if kind == Kind::Recover {
            operation.warnings.extend(dropped(changes, &state.document));
        }
        Ok(operation)
    }

    /// Whether every key that a stored request leads to is where it belongs.
    fn can_repeat(&self, suffix: Suffix, record: &Record) -> Result<bool, Error> {
        for chain in [Chain::Update, Chain::Recovery] {
            if let Some(next) = record.next(chain)
                && !self.folder_for(chain).has_key(suffix, next)?
            {
                return Ok(false);
            }
        }
        let folder = self.keys.of(suffix);
        let mut files = record.key_files.values();
        Ok(files.all(|file| folder.join(file).exists()))
    }

    /// Where a chain's new keys go.
    pub(crate) fn folder_for(&self, chain: Chain) -> &KeyFolder {
        match (chain, &self.recovery_keys) {
            (Chain::Recovery, Some(folder)) => folder,
            _ => &self.keys,
        }
    }

    pub(crate) fn signer(
        &self,
        suffix: Suffix,
        chain: Chain,
        wanted: &str,
    ) -> Result<SecretKey, Error> {
        let elsewhere = self.recovery_keys.iter();
        let (mut places, mut faults) = (Vec::new(), String::new());
        for folder in (elsewhere.filter(|_| chain == Chain::Recovery)).chain([&self.keys]) {
            let search = folder.find_key(suffix, wanted)?;
            if let Some(key) = search.key {
                return Ok(key);
            }
            places.push(folder.root.display().to_string());
            faults.extend(search.faults.iter().map(|fault| format!("; {fault}")));
        }
        let (role, fix) = match chain {
            Chain::Update => ("update", "if it is lost, a recover makes a new one"),
            Chain::Recovery => ("recovery", "if it is elsewhere, name its folder"),
        };
        Err(Error::NoKey(format!(
            "no key in {} matches the DID's {role} commitment, {wanted}{faults}; {fix}",
            places.join(" or ")
        )))
    }

    /// The keys come first, so a stored request never lacks them. The caller holds the lock.
    fn store(&self, name: &Name, draft: &Draft, intent: &str) -> Result<Record, Error> {
        let next_keys = [
            (Chain::Recovery, "recovery", &draft.recovery_key),
            (Chain::Update, "update", &draft.update_key),
        ];
        for (chain, role, key) in next_keys {
            if let Some(key) = key {
                let file = format!("{role}-{}.jwk", commitment(key.public()));
                self.folder_for(chain).add_key(name.suffix, &file, key)?;
            }
        }
        for (id, key) in &draft.document_keys {
            (self.keys).add_key(name.suffix, &document_key_file(id, key.public()), key)?;
        }
        let record = draft.record(name, intent);
        let mut everyday = record.clone();
        // Whoever has a signed recover can send it, so it belongs with the recovery key.
        if let (Kind::Recover, Some(folder)) = (record.kind, &self.recovery_keys)
            && folder.root != self.keys.root
        {
            folder.add_record(name.suffix, &record)?;
            everyday.request = Value::Null;
        }
        self.keys.add_record(name.suffix, &everyday)?;
        Ok(record)
    }
}

/// The create in a long form whose keys are not here.
fn foreign_create(name: &Name, state: &[u8]) -> Result<Record, Error> {
    let state: Value = serde_json::from_slice(state)
        .map_err(|error| Error::InvalidDid(format!("the long form cannot be read: {error}")))?;
    let (delta, data) = (&state["delta"], &state["suffixData"]);
    let request = json!({"type": "create", "suffixData": data, "delta": delta});
    draft::check(&request)?;
    Ok(Record {
        recovery_commitment: data["recoveryCommitment"].as_str().map(str::to_owned),
        request,
        ..Record::bare(name, Kind::Create)
    })
}
