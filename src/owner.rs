//! Creates, updates, recovers and deactivates DIDs.

use std::fmt;
use std::path::{Path, PathBuf};

use sidelight_jwk::Algorithm;
use sidelight_owner::{KeySource, NewKey, NewService, Stage};
use sidelight_protocol::Kind;

use crate::wiring::owners_node;
use crate::{Error, Relationship};

/// Holds DIDs in a key folder, the same as `sidelight did` uses, and writes to them through any ION
/// node.
///
/// Each method gives an [`Operation`] whose next keys are on the disk already. No key is ever
/// replaced or deleted, and the one that signs is the one that matches the DID's current
/// commitment. So a crash, a lost request or a fork cannot lock you out.
///
/// ```no_run
/// use sidelight::{Changes, Curve, Owner, Relationship};
///
/// # async fn example() -> Result<(), sidelight::Error> {
/// let owner = Owner::new("keys", "http://127.0.0.1:3000")?;
/// let document = Changes::new()
///     .new_key("login", Curve::Ed25519, &[Relationship::Authentication])
///     .service("home", "LinkedDomains", "https://example.com/");
/// let mut create = owner.create(&document).await?;
/// create.wait().await?;
///
/// let changes = Changes::new().remove_service("home");
/// owner.update(create.did(), &changes).await?.send().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Owner(sidelight_owner::Owner);

impl Owner {
    /// `keys` is the key folder, which is made when it is first needed. `node` is a base URL.
    pub fn new(keys: impl AsRef<Path>, node: &str) -> Result<Owner, Error> {
        let owner = sidelight_owner::Owner::new(keys.as_ref(), owners_node(node, None)?);
        owner.map(Owner).map_err(Error::owning)
    }

    /// Sends this bearer token to the node.
    pub fn token(mut self, token: &str) -> Result<Owner, Error> {
        self.0.node.set_token(token).map_err(Error::owning)?;
        Ok(self)
    }

    /// Keeps recovery keys in another folder, which an update does not need.
    pub fn recovery_keys(mut self, folder: impl AsRef<Path>) -> Result<Owner, Error> {
        (self.0.set_recovery_keys(folder.as_ref())).map_err(Error::owning)?;
        Ok(self)
    }

    /// Gives new DIDs this method, such as `ion` or `ion:test`. [`Owner::create`] then works
    /// offline, since it need not ask the node for its network.
    pub fn method(mut self, method: &str) -> Result<Owner, Error> {
        self.0.set_method(method).map_err(Error::owning)?;
        Ok(self)
    }

    /// Makes a DID with this document. Its long form resolves even if it is never sent.
    pub async fn create(&self, document: &Changes) -> Result<Operation, Error> {
        Operation::of(self.0.create(&document.0).await)
    }

    /// Gives again the create of a DID of the key folder, or of any long form.
    pub async fn publish(&self, did: &str) -> Result<Operation, Error> {
        Operation::of(self.0.publish(did))
    }

    /// Adds, replaces and removes keys and services. Asking for the same again gives the same
    /// request, until the DID changes.
    pub async fn update(&self, did: &str, changes: &Changes) -> Result<Operation, Error> {
        Operation::of(self.0.change(Kind::Update, did, &changes.0).await)
    }

    /// Replaces the whole document, the update key and the recovery key.
    pub async fn recover(&self, did: &str, document: &Changes) -> Result<Operation, Error> {
        Operation::of(self.0.change(Kind::Recover, did, &document.0).await)
    }

    /// Ends the DID for good.
    pub async fn deactivate(&self, did: &str) -> Result<Operation, Error> {
        let nothing = sidelight_owner::Changes::default();
        Operation::of(self.0.change(Kind::Deactivate, did, &nothing).await)
    }
}

/// Leaves out the node, whose URL may hold a password.
impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Owner").finish_non_exhaustive()
    }
}

/// The curve of a key that is generated for a document.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Curve {
    /// Signs by ES256K.
    Secp256k1,
    /// Signs by EdDSA.
    Ed25519,
    /// Signs by ES256.
    P256,
}

/// What an operation does to a document. A key or service takes the place of any with its id.
/// [`Owner`]'s methods check it.
#[derive(Clone, Default)]
#[must_use]
pub struct Changes(sidelight_owner::Changes);

impl Changes {
    /// No changes, or an empty document.
    pub fn new() -> Changes {
        Changes::default()
    }

    /// Adds a service. `endpoint` is a URI, or the text of a JSON object.
    pub fn service(mut self, id: &str, kind: &str, endpoint: &str) -> Changes {
        self.0.services.push(NewService {
            id: id.to_owned(),
            kind: kind.to_owned(),
            endpoint: endpoint.to_owned(),
        });
        self
    }

    /// Generates a key and adds it. [`Operation::key_file`] names its private half.
    pub fn new_key(self, id: &str, curve: Curve, purposes: &[Relationship]) -> Changes {
        let algorithm = match curve {
            Curve::Secp256k1 => Algorithm::Es256k,
            Curve::Ed25519 => Algorithm::EdDsa,
            Curve::P256 => Algorithm::Es256,
        };
        self.key(id, KeySource::Generated(algorithm), purposes)
    }

    /// Adds the public part of a JWK, given as JSON text. A private part is neither sent nor kept.
    pub fn import_key(self, id: &str, jwk: &str, purposes: &[Relationship]) -> Changes {
        // Text that is not JSON is later refused as no JWK.
        let jwk = serde_json::from_str(jwk).unwrap_or_default();
        self.key(id, KeySource::Imported(jwk), purposes)
    }

    fn key(mut self, id: &str, source: KeySource, purposes: &[Relationship]) -> Changes {
        self.0.keys.push(NewKey {
            id: id.to_owned(),
            source,
            purposes: Relationship::purposes(purposes),
        });
        self
    }

    /// In an update, removes a service that the DID has.
    pub fn remove_service(mut self, id: &str) -> Changes {
        self.0.removed_services.push(id.to_owned());
        self
    }

    /// In an update, removes a key that the DID has.
    pub fn remove_key(mut self, id: &str) -> Changes {
        self.0.removed_keys.push(id.to_owned());
        self
    }

    /// In a create, declares a type of up to four characters, such as `0001`.
    pub fn did_type(mut self, did_type: &str) -> Changes {
        self.0.did_type = Some(did_type.to_owned());
        self
    }
}

/// Leaves out the content, since an imported JWK may be private.
impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}

/// A signed request whose keys are on the disk. It can be sent at any time, and more than once.
#[derive(Clone)]
#[must_use = "an operation does nothing until it is sent"]
pub struct Operation(sidelight_owner::Operation);

impl Operation {
    fn of(
        made: Result<sidelight_owner::Operation, sidelight_owner::Error>,
    ) -> Result<Operation, Error> {
        made.map(Operation).map_err(Error::owning)
    }

    /// The DID in its short form.
    pub fn did(&self) -> &str {
        self.0.did()
    }

    /// For a create, the form of the DID that resolves before it is published.
    pub fn long_form(&self) -> Option<String> {
        self.0.long_form()
    }

    /// The body for `POST /operations`. There is none to deactivate a DID that is so already.
    pub fn request(&self) -> Option<String> {
        self.0.request()
    }

    /// The file with the private JWK of a key that [`Changes::new_key`] asked for.
    pub fn key_file(&self, id: &str) -> Option<PathBuf> {
        let mut files = self.0.key_files();
        files.find(|(own, _)| *own == id).map(|(_, path)| path)
    }

    /// For a create or a recover, the file with the DID's next recovery key. Back it up: once a
    /// recover has applied, the recovery key before it is of no use.
    pub fn recovery_key_file(&self) -> Option<PathBuf> {
        self.0.recovery_key_file()
    }

    /// What you should know, such as that the node is not current. Sending may add more.
    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    /// Hands it to the node, unless it is known to have applied.
    pub async fn send(&mut self) -> Result<(), Error> {
        self.0.send().await.map_err(Error::owning)
    }

    /// Sends it if the node has not taken it yet, and returns once it has applied. If it cannot,
    /// the error gives the reason. On Bitcoin this takes a block or more, and it may be cancelled.
    pub async fn wait(&mut self) -> Result<(), Error> {
        if self.0.stage == Stage::Unsent {
            self.0.send_to_wait().await.map_err(Error::owning)?;
        }
        self.0.wait(|_| ()).await.map_err(Error::owning)
    }
}

impl fmt::Debug for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, did) = (self.0.kind(), self.did());
        f.debug_tuple("Operation").field(&kind).field(&did).finish()
    }
}
