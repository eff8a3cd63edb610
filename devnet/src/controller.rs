//! A DID's owner. Its keys follow from its name, so the same name always makes the same operations.

use std::sync::LazyLock;

use bitcoin::secp256k1::{Message, Secp256k1, SecretKey, SignOnly};
use sidelight_protocol::json::{Json, quote};
use sidelight_protocol::{Hash, Request, Suffix, SuffixData, encoding, sha256};

static SIGNER: LazyLock<Secp256k1<SignOnly>> = LazyLock::new(Secp256k1::signing_only);

struct Key(SecretKey);

impl Key {
    fn jwk(&self) -> String {
        let point = self.0.public_key(&SIGNER).serialize_uncompressed();
        jwk(&point[1..33], &point[33..])
    }

    fn commitment(&self) -> Hash {
        Hash::of(sha256(self.jwk()))
    }

    /// The reveal value and the JWS. `rest` follows the key in the payload.
    fn sign(&self, name: &str, rest: String) -> (Hash, String) {
        let jwk = self.jwk();
        let signed = [
            r#"{"alg":"ES256K"}"#.to_owned(),
            format!(r#"{{"{name}":{jwk},{rest}}}"#),
        ]
        .map(encoding::encode)
        .join(".");
        let signature = SIGNER.sign_ecdsa(&Message::from_digest(sha256(&signed)), &self.0);
        (
            Hash::of(jwk),
            format!(
                "{signed}.{}",
                encoding::encode(signature.serialize_compact())
            ),
        )
    }
}

fn jwk(x: &[u8], y: &[u8]) -> String {
    format!(
        r#"{{"crv":"secp256k1","kty":"EC","x":"{}","y":"{}"}}"#,
        encoding::encode(x),
        encoding::encode(y)
    )
}

/// A key for a document. Sidetree never checks that it is a point on the curve.
pub fn public_key(id: &str, seed: &str) -> String {
    let jwk = jwk(&sha256(format!("x {seed}")), &sha256(format!("y {seed}")));
    format!(
        r#"{{"id":"{id}","publicKeyJwk":{jwk},"purposes":["authentication"],"type":"EcdsaSecp256k1VerificationKey2019"}}"#
    )
}

/// One patch.
pub fn add_service(id: &str, endpoint: &str) -> String {
    format!(
        r#"{{"action":"add-services","services":[{{"id":"{id}","serviceEndpoint":{},"type":"LinkedDomains"}}]}}"#,
        quote(endpoint)
    )
}

/// A request as `POST /operations` takes it.
pub fn to_json(request: &Request) -> String {
    let mut members = vec![format!(r#""type":"{}""#, request.kind().name())];
    if let Request::Create { suffix_data, .. } = request {
        members.push(format!(r#""suffixData":{suffix_data}"#));
    }
    let suffix = request.suffix();
    members.extend(request.proof().map(|(reveal, jws)| {
        format!(r#""didSuffix":"{suffix}","revealValue":"{reveal}","signedData":"{jws}""#)
    }));
    members.extend(request.delta().map(|delta| format!(r#""delta":{delta}"#)));
    format!("{{{}}}", members.join(","))
}

/// `patches` are JSON objects joined by commas. A clone goes its own way from the same keys.
#[derive(Clone, Debug)]
pub struct Controller {
    name: String,
    create: Request,
    /// The numbers of the keys that are committed to, and of the next new one.
    pub update_key: u32,
    pub recovery_key: u32,
    pub next_key: u32,
}

fn key(name: &str, number: u32) -> Key {
    Key(SecretKey::from_slice(&sha256(format!("{name} key {number}"))).expect("a hash is a key"))
}

fn delta(patches: &str, commitment: &Hash) -> (String, Hash) {
    let text = format!(r#"{{"patches":[{patches}],"updateCommitment":"{commitment}"}}"#);
    let canonical = Json::parse(&text)
        .ok()
        .and_then(|json| json.canonical(usize::MAX));
    let hash = Hash::of(
        canonical
            .as_ref()
            .map_or(&*text, |canonical| canonical.as_str()),
    );
    (text, hash)
}

impl Controller {
    /// A DID with one key and one service.
    pub fn new(name: &str) -> Controller {
        Controller::with(name, None, &Controller::first_patch(name))
    }

    pub fn first_patch(name: &str) -> String {
        let service =
            r#"{"id":"home","serviceEndpoint":"https://home.example.com/","type":"LinkedDomains"}"#;
        format!(
            r#"{{"action":"replace","document":{{"publicKeys":[{}],"services":[{service}]}}}}"#,
            public_key("key-1", name)
        )
    }

    pub fn with(name: &str, did_type: Option<&str>, patches: &str) -> Controller {
        let create = Controller::creating(
            did_type,
            patches,
            [0, 1].map(|number| key(name, number).commitment()),
        );
        Controller {
            name: name.to_owned(),
            create,
            update_key: 0,
            recovery_key: 1,
            next_key: 2,
        }
    }

    /// A create for an update commitment and a recovery commitment, which need not be to any key.
    pub fn creating(
        did_type: Option<&str>,
        patches: &str,
        [update, recovery_commitment]: [Hash; 2],
    ) -> Request {
        let (delta, delta_hash) = delta(patches, &update);
        let data = SuffixData {
            delta_hash,
            recovery_commitment,
            did_type: did_type.map(str::to_owned),
        };
        Request::Create {
            suffix: data.suffix(),
            suffix_data: data.canonical(),
            delta,
        }
    }

    pub fn suffix(&self) -> Suffix {
        self.create.suffix()
    }

    pub fn did(&self) -> String {
        format!("did:ion:{}", self.suffix())
    }

    pub fn long_form(&self) -> String {
        let Request::Create {
            suffix_data, delta, ..
        } = &self.create
        else {
            return self.did();
        };
        let text = format!(r#"{{"delta":{delta},"suffixData":{suffix_data}}}"#);
        let canonical = Json::parse(&text)
            .ok()
            .and_then(|json| json.canonical(usize::MAX));
        format!(
            "{}:{}",
            self.did(),
            encoding::encode(
                canonical
                    .as_ref()
                    .map_or("", |canonical| canonical.as_str())
            )
        )
    }

    pub fn create(&self) -> Request {
        self.create.clone()
    }

    fn new_key(&mut self) -> (u32, Hash) {
        self.next_key += 1;
        (
            self.next_key - 1,
            key(&self.name, self.next_key - 1).commitment(),
        )
    }

    pub fn update(&mut self, patches: &str) -> Request {
        let (next, commitment) = self.new_key();
        let (delta, hash) = delta(patches, &commitment);
        let signer = key(&self.name, std::mem::replace(&mut self.update_key, next));
        let (reveal_value, signed_data) =
            signer.sign("updateKey", format!(r#""deltaHash":"{hash}""#));
        Request::Update {
            suffix: self.suffix(),
            reveal_value,
            signed_data,
            delta,
        }
    }

    pub fn recover(&mut self, patches: &str) -> Request {
        let ((next, recovery), (next_update, update)) = (self.new_key(), self.new_key());
        let (delta, hash) = delta(patches, &update);
        self.update_key = next_update;
        let signer = key(&self.name, std::mem::replace(&mut self.recovery_key, next));
        let (reveal_value, signed_data) = signer.sign(
            "recoveryKey",
            format!(r#""recoveryCommitment":"{recovery}","deltaHash":"{hash}""#),
        );
        Request::Recover {
            suffix: self.suffix(),
            reveal_value,
            signed_data,
            delta,
        }
    }

    pub fn deactivate(&self) -> Request {
        let (reveal_value, signed_data) = key(&self.name, self.recovery_key)
            .sign("recoveryKey", format!(r#""didSuffix":"{}""#, self.suffix()));
        Request::Deactivate {
            suffix: self.suffix(),
            reveal_value,
            signed_data,
        }
    }
}
