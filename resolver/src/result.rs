//! Whole answers, as the HTTP binding of DID Resolution has them and as ION has them.

use sidelight_index::Stale;
use sidelight_protocol::json::quote;

use crate::{Content, Error, ErrorKind, Lookup, Media, Query, Resolved, Style, describe_stale};

const ION_CONTEXT: &str = r#""@context":"https://w3id.org/did-resolution/v1","#;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub status: u16,
    pub media: Media,
    pub body: String,
    pub location: Option<String>,
}

impl Answer {
    fn new(status: u16, media: Media, body: String) -> Answer {
        Answer {
            status,
            media,
            body,
            location: None,
        }
    }
}

fn status(resolved: &Resolved<'_>) -> u16 {
    if resolved.state.is_deactivated() {
        410
    } else {
        200
    }
}

/// The metadata of the resolving itself, with one more member if the node is not current.
fn process_metadata(member: Option<String>, stale: Option<&Stale>) -> String {
    let stale = stale.map(|stale| format!(r#""stale":{}"#, describe_stale(stale)));
    format!(
        "{{{}}}",
        member
            .into_iter()
            .chain(stale)
            .collect::<Vec<_>>()
            .join(",")
    )
}

/// ION's answers have no such metadata, so ours gain it only when it has something to say.
fn ion_process_metadata(stale: Option<&Stale>) -> String {
    stale
        .map(|_| {
            format!(
                r#","didResolutionMetadata":{}"#,
                process_metadata(None, stale)
            )
        })
        .unwrap_or_default()
}

pub fn ion_result(resolved: &Resolved<'_>, stale: Option<&Stale>) -> Answer {
    let mut body = String::with_capacity(1536);
    body.extend(["{", ION_CONTEXT, r#""didDocument":"#]);
    resolved.write_document(&mut body, Style::ION);
    body.push_str(r#","didDocumentMetadata":"#);
    _ = resolved.write_metadata(&mut body);
    body.push_str(&ion_process_metadata(stale));
    body.push('}');
    Answer::new(status(resolved), Media::Json, body)
}

pub fn ion_error(error: &Error, stale: Option<&Stale>) -> Answer {
    let (code, status) = match (error.ion_code, error.kind) {
        (Some(code), _) => (code, 400),
        (_, ErrorKind::NotFound) => ("did_not_found", 404),
        (_, ErrorKind::FeatureNotSupported) => ("feature_not_supported", 501),
        (_, ErrorKind::Internal) => ("internal_error", 500),
        (_, ErrorKind::Unavailable) => ("unavailable", 503),
        _ => ("invalid_options", 400),
    };
    let (message, process) = (quote(&error.detail), ion_process_metadata(stale));
    Answer::new(
        status,
        Media::Json,
        format!(r#"{{"code":"{code}","message":{message}{process}}}"#),
    )
}

/// The form of a whole result: its media type, and whether it is of dereferencing.
fn whole(accept: Option<&str>, selects: bool) -> (Media, bool) {
    let [natural, other] = if selects {
        [Media::Dereferencing, Media::Resolution]
    } else {
        [Media::Resolution, Media::Dereferencing]
    };
    let media = Media::negotiate(
        accept,
        &[natural, Media::Json, other, Media::LegacyResolution],
    )
    .unwrap_or(natural);
    (
        media,
        media == Media::Dereferencing || (media == Media::Json && selects),
    )
}

fn envelope(
    (media, dereferencing): (Media, bool),
    status: u16,
    process: &str,
    content: &str,
    metadata: &str,
) -> Answer {
    let context = if media == Media::LegacyResolution {
        ION_CONTEXT
    } else {
        ""
    };
    let body = match dereferencing {
        true => format!(
            r#"{{"dereferencingMetadata":{process},"content":{content},"contentMetadata":{metadata}}}"#
        ),
        false => format!(
            r#"{{{context}"didResolutionMetadata":{process},"didDocument":{content},"didDocumentMetadata":{metadata}}}"#
        ),
    };
    Answer::new(status, media, body)
}

/// An error is always a whole result. `selects` says that the request was for part of a document.
pub fn w3c_error(
    error: &Error,
    accept: Option<&str>,
    selects: bool,
    stale: Option<&Stale>,
) -> Answer {
    let form = whole(accept, selects);
    let kind = if error.kind == ErrorKind::InvalidDid && form.0 == Media::Dereferencing && !selects
    {
        ErrorKind::InvalidDidUrl
    } else {
        error.kind
    };
    let (url, status, title) = kind.describe();
    let problem = format!(
        r#""error":{{"type":"{url}","title":"{title}","status":{status},"detail":{}}}"#,
        quote(&error.detail)
    );
    envelope(
        form,
        status,
        &process_metadata(Some(problem), stale),
        "null",
        "{}",
    )
}

impl Query<'_> {
    /// Chooses the answer's type, before anything is looked up.
    pub fn negotiate(&self, accept: Option<&str>) -> Result<Media, Error> {
        let resolutions = [Media::Resolution, Media::LegacyResolution];
        let mut offers = match self.selects() {
            true => vec![Media::Dereferencing, Media::Json],
            false => vec![
                Media::Resolution,
                Media::Json,
                Media::LegacyResolution,
                Media::Dereferencing,
            ],
        };
        offers.extend(self.content_types());
        Media::negotiate(accept, &offers).ok_or_else(|| match Media::negotiate(accept, &resolutions) {
            Some(_) => ErrorKind::InvalidDid
                .because("a resolution result is for a DID; for a DID URL, accept application/did-url-dereferencing"),
            None => unsupported(&offers),
        })
    }

    fn content_types(&self) -> Vec<Media> {
        Media::DOCUMENTS
            .into_iter()
            .chain(self.options.selects_services().then_some(Media::UriList))
            .collect()
    }

    /// The type of the content itself, by the option `accept`.
    pub fn content_type(&self) -> Result<Media, Error> {
        let offers = self.content_types();
        Media::negotiate(self.options.accept.as_deref(), &offers)
            .ok_or_else(|| unsupported(&offers))
    }

    /// `media` is what [`Query::negotiate`] chose.
    pub fn answer(
        &self,
        lookup: Lookup,
        media: Media,
        stale: Option<&Stale>,
    ) -> Result<Answer, Error> {
        let resolved = self.resolve(lookup)?;
        let form = whole(Some(media.name()), self.selects());
        if resolved.state.is_deactivated() {
            return Ok(envelope(
                form,
                410,
                &process_metadata(None, stale),
                "null",
                &resolved.metadata(),
            ));
        }
        let is_whole = form.0 == media;
        let content_type = match media {
            _ if !is_whole => media,
            Media::LegacyResolution if self.options.accept.is_none() => Media::DidLdJson,
            _ => self.content_type()?,
        };
        let content = match (self.dereference(&resolved, content_type)?, is_whole) {
            (Content::Json(json), false) => return Ok(Answer::new(200, media, json)),
            (Content::Urls(urls), false) => {
                return Ok(Answer {
                    location: urls.into_iter().next(),
                    ..Answer::new(303, media, String::new())
                });
            }
            (Content::Json(json), true) => json,
            (Content::Urls(urls), true) => {
                format!(
                    "[{}]",
                    urls.iter()
                        .map(|url| quote(url))
                        .collect::<Vec<_>>()
                        .join(",")
                )
            }
        };
        let process = process_metadata(
            Some(format!(r#""contentType":"{}""#, content_type.name())),
            stale,
        );
        Ok(envelope(
            form,
            200,
            &process,
            &content,
            &resolved.metadata(),
        ))
    }
}

fn unsupported(offers: &[Media]) -> Error {
    let names: Vec<_> = offers.iter().map(|offer| offer.name()).collect();
    ErrorKind::RepresentationNotSupported
        .because(format!("this can be had as {}", names.join(", ")))
}
