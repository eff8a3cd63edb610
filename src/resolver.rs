//! Resolving, from a node in this process or from the data folder of another.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use sidelight_index::Index;
use sidelight_protocol::typed;
use sidelight_resolver::{Media, Query, Resolved, look_up};

use crate::resolution::{document, metadata};
use crate::{Content, Dereferenced, Error, ErrorKind, Options, Representation, Resolution};

/// A reader beside a node looks for its new commits this often.
const CATCH_UP_EVERY: Duration = Duration::from_millis(100);

/// Resolves DIDs by W3C DID Resolution. It is cheap to clone and can be shared between threads.
///
/// The current state takes one read from the store. An earlier one is folded from the DID's operations, so async code
/// should ask for that off its runtime's threads.
#[derive(Clone)]
pub struct Resolver {
    index: Index,
    /// When a reader beside a node last caught up.
    caught_up: Option<Arc<Mutex<Instant>>>,
}

impl Resolver {
    pub(crate) fn of(index: Index) -> Resolver {
        Resolver { index, caught_up: None }
    }

    /// Opens a data folder read-only. A node may be running on it, and its commits show within a tenth of a second.
    pub fn open(data_dir: impl AsRef<Path>) -> Result<Resolver, Error> {
        let index = Index::open_beside(data_dir.as_ref()).map_err(Error::storing)?;
        Ok(Resolver { index, caught_up: Some(Arc::new(Mutex::new(Instant::now()))) })
    }

    /// The document of a DID in short or long form.
    pub fn resolve(&self, did: &str, options: &Options) -> Result<Resolution, Error> {
        let (query, resolved) = self.look_up(plain(did)?, options)?;
        let document = (!resolved.state.is_deactivated()).then(|| document(&resolved, query.style(Media::Did)));
        Ok(Resolution { document, metadata: metadata(&resolved) })
    }

    /// The document as JSON, in the media type that [`Options::accept`] chooses.
    pub fn resolve_representation(&self, did: &str, options: &Options) -> Result<Representation, Error> {
        let (query, resolved) = self.look_up(plain(did)?, options)?;
        let media = query.content_type().map_err(Error::resolving)?;
        let json = (!resolved.state.is_deactivated()).then(|| resolved.document(query.style(media)));
        Ok(Representation { content_type: media.name(), json, metadata: metadata(&resolved) })
    }

    /// What a DID URL names: a version, a key or a service by its fragment, or services and their URLs.
    pub fn dereference(&self, did_url: &str, options: &Options) -> Result<Dereferenced, Error> {
        let (query, resolved) = self.look_up(did_url, options)?;
        let media = query.content_type().map_err(Error::resolving)?;
        let content = (!resolved.state.is_deactivated()).then(|| query.dereference(&resolved, media));
        let content = content.transpose().map_err(Error::resolving)?.map(|content| match content {
            sidelight_resolver::Content::Json(json) => Content::Json(json),
            sidelight_resolver::Content::Urls(urls) => Content::Urls(urls),
        });
        Ok(Dereferenced { content_type: media.name(), content, metadata: metadata(&resolved) })
    }

    fn look_up<'a>(&self, did_url: &'a str, options: &Options) -> Result<(Query<'a>, Resolved<'a>), Error> {
        // While one thread catches up, the others need not.
        if let Some(mut last) = self
            .caught_up
            .as_ref()
            .and_then(|last| last.try_lock().ok())
            .filter(|last| last.elapsed() >= CATCH_UP_EVERY)
        {
            self.index.catch_up().map_err(Error::storing)?;
            *last = Instant::now();
        }
        let query = Query::parse(typed::pasted(did_url), options.checked()?, &self.index.network().method)
            .map_err(Error::resolving)?;
        let resolved = look_up(&self.index, query.suffix(), query.when()).and_then(|lookup| query.resolve(lookup));
        Ok((query, resolved.map_err(Error::resolving)?))
    }
}

fn plain(did: &str) -> Result<&str, Error> {
    match did.contains(['/', '?', '#']) {
        true => Err(Error::new(ErrorKind::InvalidDid, "this is a DID URL; use dereference for it")),
        false => Ok(did),
    }
}
