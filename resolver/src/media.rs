//! Media types, and the choice among them by an `Accept` header.

const LEGACY_PROFILE: &str = "https://w3id.org/did-resolution";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    Resolution,
    Dereferencing,
    /// Either whole result, under the plain name.
    Json,
    /// The whole resolution result, as drafts before 2025 named it.
    LegacyResolution,
    Did,
    DidLdJson,
    /// Without `@context`.
    DidJson,
    /// The document, for JSON-LD clients that know no DID type.
    LdJson,
    UriList,
}

impl Media {
    pub const DOCUMENTS: [Media; 4] = [Media::Did, Media::DidLdJson, Media::DidJson, Media::LdJson];

    pub fn name(self) -> &'static str {
        match self {
            Media::Resolution => "application/did-resolution",
            Media::Dereferencing => "application/did-url-dereferencing",
            Media::Json => "application/json",
            Media::LegacyResolution => {
                r#"application/ld+json;profile="https://w3id.org/did-resolution""#
            }
            Media::Did => "application/did",
            Media::DidLdJson => "application/did+ld+json",
            Media::DidJson => "application/did+json",
            Media::LdJson => "application/ld+json",
            Media::UriList => "text/uri-list",
        }
    }

    /// The offer with the highest quality. A tie goes to the more exact range, then the earlier,
    /// then the earlier offer.
    pub fn negotiate(accept: Option<&str>, offers: &[Media]) -> Option<Media> {
        let accept = accept
            .filter(|accept| !accept.trim().is_empty())
            .unwrap_or("*/*");
        let ranges: Vec<Range<'_>> = split(accept, ',').map(Range::parse).collect();
        let rated = offers.iter().rev().filter_map(|&offer| {
            let matching = ranges
                .iter()
                .rev()
                .enumerate()
                .filter_map(|(earliness, range)| {
                    Some((range.exactness(offer)?, earliness, range.quality))
                });
            let (exactness, earliness, quality) = matching.max()?;
            (quality > 0).then_some(((quality, exactness, earliness), offer))
        });
        rated
            .max_by_key(|(rating, _)| *rating)
            .map(|(_, offer)| offer)
    }
}

/// Splits outside quotes.
fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    text.split(move |character| {
        quoted ^= character == '"';
        character == separator && !quoted
    })
    .map(str::trim)
}

struct Range<'a> {
    name: &'a str,
    legacy: bool,
    /// In thousandths.
    quality: u16,
}

impl<'a> Range<'a> {
    fn parse(text: &'a str) -> Range<'a> {
        let mut parts = split(text, ';');
        let mut range = Range {
            name: parts.next().unwrap_or_default(),
            legacy: false,
            quality: 1000,
        };
        for (name, value) in parts.filter_map(|part| part.split_once('=')) {
            let value = value.trim().trim_matches('"');
            if name.trim().eq_ignore_ascii_case("q") {
                range.quality = value.parse::<f32>().map_or(0, |quality| {
                    (quality.clamp(0.0, 1.0) * 1000.0).round() as u16
                });
            } else if name.trim().eq_ignore_ascii_case("profile") {
                range.legacy = value.split(' ').any(|profile| profile == LEGACY_PROFILE);
            }
        }
        range
    }

    fn exactness(&self, offer: Media) -> Option<u8> {
        let name = offer.name().split(';').next()?;
        match self.name.strip_suffix('*') {
            Some("*/") => Some(0),
            Some(group) => name
                .get(..group.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(group))
                .then_some(1),
            None => (self.name.eq_ignore_ascii_case(name)
                && self.legacy == (offer == Media::LegacyResolution))
                .then_some(2),
        }
    }
}
