//! A member's signing key, and the DID that has it.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use sidelight_protocol::json::Json;
use sidelight_protocol::{Hash, Network, encoding, sha256};

use crate::list::{ListedKey, is_did};
use crate::{Algorithm, Domain, Entry, Error, Jws, PublicKey, SecretKey, disk, json};

/// The id of the key in a new DID's document.
const KEY_NAME: &str = "consortium";

/// A secret key and its DID URL. Its file is a JWK whose `kid` is that URL.
pub struct Identity {
    key: SecretKey,
    did: String,
    key_name: String,
}

impl Identity {
    /// Makes a key and a long-form DID, which resolves with nothing anchored. The key goes to
    /// `path`, and what controls the DID to [`Identity::recovery_path`]. No file is replaced.
    pub fn create(path: &Path, algorithm: Algorithm, network: &Network) -> Result<Identity, Error> {
        let recovery_path = Identity::recovery_path(path);
        if let Some(taken) = [path, &recovery_path].iter().find(|path| path.exists()) {
            return Err(Error::file(taken, "it exists, and a key is never replaced"));
        }
        let generate = |algorithm| SecretKey::generate(algorithm).map_err(Error::Refused);
        let key = generate(algorithm)?;
        let (update, recovery) = (generate(Algorithm::Es256k)?, generate(Algorithm::Es256k)?);
        let delta = json!({
            "patches": [{"action": "replace", "document": {"publicKeys": [{
                "id": KEY_NAME,
                "type": "JsonWebKey2020",
                "publicKeyJwk": key.public().jwk(),
                "purposes": ["assertionMethod"],
            }]}}],
            "updateCommitment": commitment(&update)?,
        });
        let suffix_data = json!({
            "deltaHash": Hash::of(canonical(&delta)?).to_string(),
            "recoveryCommitment": commitment(&recovery)?,
        });
        let suffix = Hash::of(canonical(&suffix_data)?);
        let mut create = json!({"delta": delta, "suffixData": suffix_data});
        let state = encoding::encode(canonical(&create)?);
        create["type"] = "create".into();

        let identity = Identity {
            key,
            did: format!("{}:{state}", network.did(suffix)),
            key_name: KEY_NAME.into(),
        };
        let control = json!({
            "did": identity.did,
            "create": create,
            "updateKey": update.jwk(),
            "recoveryKey": recovery.jwk(),
        });
        let mut jwk = identity.key.jwk();
        jwk["kid"] = identity.key_id().into();
        disk::create_private(&recovery_path, &json::pretty(&control))?;
        disk::create_private(path, &json::pretty(&jwk))?;
        Ok(identity)
    }

    /// Where [`Identity::create`] puts the DID's create request, update key and recovery key.
    pub fn recovery_path(path: &Path) -> PathBuf {
        path.with_added_extension("recovery")
    }

    /// Reads a key file.
    pub fn load(path: &Path) -> Result<Identity, Error> {
        let bytes = disk::read(path)?;
        let read = || {
            let jwk: Value = json::read(&bytes)?;
            let key = SecretKey::from_jwk(&jwk)?;
            let (did, key_name) = jwk["kid"]
                .as_str()
                .and_then(|id| id.split_once('#'))
                .filter(|(did, name)| is_did(did) && !name.is_empty())
                .ok_or("its kid must be the key's DID URL, such as did:ion:EiA…#key-1")?;
            Ok(Identity {
                key,
                did: did.into(),
                key_name: key_name.into(),
            })
        };
        read().map_err(|cause: String| Error::file(path, format!("not a signing key: {cause}")))
    }

    /// The DID whose document has the key.
    pub fn did(&self) -> &str {
        &self.did
    }

    pub(crate) fn public_key(&self) -> &PublicKey {
        self.key.public()
    }

    fn key_id(&self) -> String {
        format!("{}#{}", self.did, self.key_name)
    }

    pub(crate) fn sign(&self, jws: &mut Jws) -> Result<(), Error> {
        jws.sign(&self.key, &self.key_id()).map_err(Error::Refused)
    }

    pub(crate) fn entry(&self, domain: &Domain) -> Entry {
        Entry {
            domain: domain.clone(),
            did: self.did.clone(),
            listed_key: ListedKey {
                id: self.key_id(),
                jwk: self.public_key().jwk(),
            },
        }
    }
}

fn canonical(value: &Value) -> Result<String, Error> {
    let text = value.to_string();
    let canonical = Json::parse(&text)
        .ok()
        .and_then(|json| json.canonical(text.len()));
    canonical
        .map(|canonical| canonical.as_str().to_owned())
        .ok_or_else(|| Error::Refused("the DID's state has no canonical form".into()))
}

fn commitment(key: &SecretKey) -> Result<String, Error> {
    Ok(Hash::of(sha256(canonical(&key.public().jwk())?)).to_string())
}
