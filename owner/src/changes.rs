//! What an owner wants in a document, and the patches that say so.

use serde_json::{Value, json};
use sidelight_jwk::{Algorithm, SecretKey};
use sidelight_protocol::{Hash, Kind, Purpose, encoding, is_did_type};

use crate::{Error, key};

const MAX_ID_CHARACTERS: usize = 50;

/// A key or service takes the place of any with its id. Removals come first.
#[derive(Clone, Default)]
pub struct Changes {
    pub keys: Vec<NewKey>,
    pub services: Vec<NewService>,
    pub removed_keys: Vec<String>,
    pub removed_services: Vec<String>,
    /// Only a create can declare one.
    pub did_type: Option<String>,
}

/// A key for the document.
#[derive(Clone)]
pub struct NewKey {
    pub id: String,
    pub source: KeySource,
    pub purposes: Vec<Purpose>,
}

/// Where a document's key comes from.
#[derive(Clone)]
pub enum KeySource {
    /// A new key, whose private half goes into the key folder.
    Generated(Algorithm),
    /// A JWK, of which only the public part is used.
    Imported(Value),
}

/// A service for the document.
#[derive(Clone)]
pub struct NewService {
    pub id: String,
    pub kind: String,
    /// A URI, or the text of a JSON object.
    pub endpoint: String,
}

/// The patches of one operation, and the keys that were made for them, by id.
pub(crate) struct Patches {
    pub list: Vec<Value>,
    pub generated: Vec<(String, SecretKey)>,
}

fn check_ids<'a>(what: &str, ids: impl Iterator<Item = &'a String>) -> Result<(), Error> {
    let mut seen = Vec::new();
    for id in ids {
        if id.len() > MAX_ID_CHARACTERS || !encoding::is_base64url(id) {
            return Err(Error::Invalid(format!(
                "the {what} id {id:?} must be 1 to {MAX_ID_CHARACTERS} of A-Z, a-z, 0-9, - and _"
            )));
        }
        if seen.contains(&id) {
            return Err(Error::Invalid(format!("the {what} {id} is given twice")));
        }
        seen.push(id);
    }
    Ok(())
}

impl NewKey {
    fn imported(&self, jwk: &Value) -> Result<Value, Error> {
        key::public_part(jwk)
            .map_err(|cause| Error::Invalid(format!("the key {}: {cause}", self.id)))
    }

    fn entry(&self, jwk: Value) -> Value {
        let kind = match jwk["crv"].as_str() {
            Some("secp256k1") => "EcdsaSecp256k1VerificationKey2019",
            _ => "JsonWebKey2020",
        };
        let purposes: Vec<_> = (Purpose::ALL.into_iter())
            .filter(|purpose| self.purposes.contains(purpose))
            .map(Purpose::name)
            .collect();
        let mut entry = json!({"id": self.id, "type": kind, "publicKeyJwk": jwk});
        if !purposes.is_empty() {
            entry["purposes"] = purposes.into();
        }
        entry
    }
}

impl NewService {
    fn entry(&self) -> Result<Value, Error> {
        let wrong = |cause: &str| Error::Invalid(format!("the service {}: {cause}", self.id));
        let text = self.endpoint.trim();
        let endpoint = if text.starts_with('{') {
            let object: Value = serde_json::from_str(text)
                .map_err(|error| wrong(&format!("its endpoint is not JSON: {error}")))?;
            if holds_private_key(&object) {
                return Err(wrong("its endpoint holds a private JWK"));
            }
            object
        } else if url::Url::parse(text).is_ok() && !text.contains(char::is_whitespace) {
            text.into()
        } else {
            return Err(wrong(&format!(
                "{text:?} is neither a URI, such as https://example.com/, nor a JSON object"
            )));
        };
        if !(1..=30).contains(&self.kind.encode_utf16().count()) {
            return Err(wrong("its type must have 1 to 30 characters"));
        }
        Ok(json!({"id": self.id, "type": self.kind, "serviceEndpoint": endpoint}))
    }
}

fn holds_private_key(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(holds_private_key),
        Value::Object(members) => {
            let has = |name| members.contains_key(name);
            (has("kty") && (has("d") || has("k"))) || members.values().any(holds_private_key)
        }
        _ => false,
    }
}

impl Changes {
    fn check(&self, kind: Kind) -> Result<(), Error> {
        check_ids("key", self.keys.iter().map(|key| &key.id))?;
        check_ids("service", self.services.iter().map(|service| &service.id))?;
        check_ids("key", self.removed_keys.iter())?;
        check_ids("service", self.removed_services.iter())?;
        let adds = !self.keys.is_empty() || !self.services.is_empty();
        let removes = !self.removed_keys.is_empty() || !self.removed_services.is_empty();
        let fault = match &self.did_type {
            Some(_) if kind != Kind::Create => "only a create can declare a type",
            Some(text) if !is_did_type(text) => {
                "a type is 1 to 4 of A-Z, a-z, 0-9, - and _, such as 0001"
            }
            _ if removes && kind != Kind::Update => {
                "only an update can remove; a create or a recover gives the whole document"
            }
            _ if kind == Kind::Update && !adds && !removes => {
                "an update must add or remove a key or a service"
            }
            _ => return Ok(()),
        };
        Err(Error::Invalid(fault.into()))
    }

    /// Checks the changes, and gives a hash that is the same whenever the same is asked for.
    pub(crate) fn intent(&self, kind: Kind) -> Result<String, Error> {
        self.check(kind)?;
        let patches = self.patches_with(kind, |_, algorithm| Ok(algorithm.name().into()))?;
        let asked = json!([kind.name(), patches, self.did_type]);
        Ok(Hash::of(key::canonical(&asked)).to_string())
    }

    pub(crate) fn patches(&self, kind: Kind) -> Result<Patches, Error> {
        let mut generated = Vec::new();
        let list = self.patches_with(kind, |id, algorithm| {
            let secret = key::generate(algorithm)?;
            let public = secret.public().jwk();
            generated.push((id.to_owned(), secret));
            Ok(public)
        })?;
        Ok(Patches { list, generated })
    }

    fn patches_with(
        &self,
        kind: Kind,
        mut generate: impl FnMut(&str, Algorithm) -> Result<Value, Error>,
    ) -> Result<Vec<Value>, Error> {
        let mut keys = Vec::new();
        for key in &self.keys {
            keys.push(key.entry(match &key.source {
                KeySource::Generated(algorithm) => generate(&key.id, *algorithm)?,
                KeySource::Imported(jwk) => key.imported(jwk)?,
            }));
        }
        let services = self.services.iter().map(NewService::entry);
        let services = services.collect::<Result<Vec<_>, _>>()?;
        if kind != Kind::Update {
            let lists = [("publicKeys", keys), ("services", services)].into_iter();
            let document: Value = lists.filter(|(_, list)| !list.is_empty()).collect();
            return Ok(vec![json!({"action": "replace", "document": document})]);
        }
        let ids = |ids: &[String]| ids.iter().map(|id| json!(id)).collect::<Vec<_>>();
        let patches = [
            ("remove-public-keys", "ids", ids(&self.removed_keys)),
            ("remove-services", "ids", ids(&self.removed_services)),
            ("add-public-keys", "publicKeys", keys),
            ("add-services", "services", services),
        ];
        Ok((patches.into_iter())
            .filter(|(_, _, list)| !list.is_empty())
            .map(|(action, name, list)| json!({"action": action, name: list}))
            .collect())
    }

    pub(crate) fn generates_keys(&self) -> bool {
        (self.keys.iter()).any(|key| matches!(key.source, KeySource::Generated(_)))
    }

    /// One line for each imported key that came with its private half.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let is_private = |key: &&NewKey| match &key.source {
            KeySource::Imported(jwk) => !jwk["d"].is_null(),
            KeySource::Generated(_) => false,
        };
        let warning = |NewKey { id, .. }: &NewKey| {
            format!("the key {id} is a private JWK; only its public part is used")
        };
        self.keys.iter().filter(is_private).map(warning).collect()
    }
}
