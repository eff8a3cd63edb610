//! Resolving, from a node in this process or from the data folder of another.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use sidelight_index::Index;
use sidelight_protocol::typed;
use sidelight_resolver::{Media, Query, Resolved, check_staleness, look_up};

use crate::resolution::{document, metadata};
use crate::{
    Content, Dereferenced, Error, ErrorKind, Metadata, Options, Representation, Resolution, Stale,
};

/// A reader beside a node looks for its new commits this often.
const CATCH_UP_EVERY: Duration = Duration::from_millis(100);

/// Resolves DIDs by W3C DID Resolution. It is cheap to clone and can be shared between threads.
///
/// The current state takes one read from the store. An earlier one is folded from the DID's
/// operations, so async code should ask for that off its runtime's threads.
///
/// While the node is not current, [`Metadata::stale`] or [`Error::stale`] says why.
#[derive(Clone)]
pub struct Resolver {
    index: Index,
    /// When a reader beside a node last caught up.
    caught_up: Option<Arc<Mutex<Instant>>>,
    max_staleness: Option<Duration>,
}

impl Resolver {
    pub(crate) fn of(index: Index, max_staleness: Option<Duration>) -> Resolver {
        Resolver {
            index,
            caught_up: None,
            max_staleness,
        }
    }

    /// Opens a data folder read-only. A node may be running on it, and its commits show within a
    /// tenth of a second. With no node running, every answer is stale.
    pub fn open(data_dir: impl AsRef<Path>) -> Result<Resolver, Error> {
        let index = Index::open_beside(data_dir.as_ref()).map_err(Error::storing)?;
        Ok(Resolver {
            index,
            caught_up: Some(Arc::new(Mutex::new(Instant::now()))),
            max_staleness: None,
        })
    }

    /// Makes it fail with [`ErrorKind::Unavailable`] once the node has not been current for this
    /// long, or if it never was. A [`crate::Node`]'s resolver starts with the setting
    /// `max_staleness`.
    pub fn max_staleness(self, limit: Duration) -> Resolver {
        Resolver {
            max_staleness: Some(limit),
            ..self
        }
    }

    /// The document of a DID in short or long form.
    pub fn resolve(&self, did: &str, options: &Options) -> Result<Resolution, Error> {
        self.answer(plain(did)?, options, |query, resolved, metadata| {
            let document =
                (!metadata.deactivated).then(|| document(resolved, query.style(Media::Did)));
            Ok(Resolution { document, metadata })
        })
    }

    /// The document as JSON, in the media type that [`Options::accept`] chooses.
    pub fn resolve_representation(
        &self,
        did: &str,
        options: &Options,
    ) -> Result<Representation, Error> {
        self.answer(plain(did)?, options, |query, resolved, metadata| {
            let media = query.content_type()?;
            let json = (!metadata.deactivated).then(|| resolved.document(query.style(media)));
            Ok(Representation {
                content_type: media.name(),
                json,
                metadata,
            })
        })
    }

    /// What a DID URL names: a version, a key or a service by its fragment, or services and their
    /// URLs.
    pub fn dereference(&self, did_url: &str, options: &Options) -> Result<Dereferenced, Error> {
        self.answer(did_url, options, |query, resolved, metadata| {
            let media = query.content_type()?;
            let content = (!metadata.deactivated).then(|| query.dereference(resolved, media));
            let content = content.transpose()?.map(|content| match content {
                sidelight_resolver::Content::Json(json) => Content::Json(json),
                sidelight_resolver::Content::Urls(urls) => Content::Urls(urls),
            });
            Ok(Dereferenced {
                content_type: media.name(),
                content,
                metadata,
            })
        })
    }

    fn answer<T>(
        &self,
        did_url: &str,
        options: &Options,
        make: impl FnOnce(&Query<'_>, &Resolved<'_>, Metadata) -> Result<T, sidelight_resolver::Error>,
    ) -> Result<T, Error> {
        self.catch_up()?;
        let query = Query::parse(
            typed::pasted(did_url),
            options.checked()?,
            &self.index.network().method,
        )
        .map_err(Error::resolving)?;
        let (lookup, freshness) =
            look_up(&self.index, query.suffix(), query.when()).map_err(Error::resolving)?;
        let resolved = check_staleness(freshness.stale.as_ref(), self.max_staleness)
            .and_then(|()| query.resolve(lookup));
        let stale = freshness.stale.map(Stale::of);
        resolved
            .and_then(|resolved| make(&query, &resolved, metadata(&resolved, stale.clone())))
            .map_err(|error| Error::resolving(error).while_stale(stale))
    }

    /// The other threads wait meanwhile: after a long pause, what they would read could be of any
    /// age.
    fn catch_up(&self) -> Result<(), Error> {
        let Some(last) = &self.caught_up else {
            return Ok(());
        };
        let mut last = last.lock().unwrap_or_else(PoisonError::into_inner);
        if last.elapsed() >= CATCH_UP_EVERY {
            self.index.catch_up().map_err(Error::storing)?;
            *last = Instant::now();
        }
        Ok(())
    }
}

fn plain(did: &str) -> Result<&str, Error> {
    match did.contains(['/', '?', '#']) {
        true => Err(Error::new(
            ErrorKind::InvalidDid,
            "this is a DID URL; use dereference for it",
        )),
        false => Ok(did),
    }
}
