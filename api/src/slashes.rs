//! Takes stray slashes out of a path. Clients send them when their base URL ends in one.

use axum::http::Uri;

/// The URI without them, if it has any.
pub(crate) fn tidied(uri: &Uri) -> Option<Uri> {
    let path = uri.path();
    if path == "/" || !(path.contains("//") || path.ends_with('/')) {
        return None;
    }
    let mut tidy = String::new();
    let mut rest = path.trim_start_matches('/');
    // A DID URL may have a path of its own, which stays as it is.
    while !rest.is_empty() && tidy != "/1.0/identifiers" {
        let (segment, after) = rest.split_once('/').unwrap_or((rest, ""));
        tidy.extend(["/", segment]);
        rest = after.trim_start_matches('/');
    }
    // An empty DID is an invalid one, not an unknown route.
    if ["", "/identifiers", "/1.0/identifiers"].contains(&&*tidy) {
        tidy.extend(["/", rest]);
    }
    tidy.extend(uri.query().into_iter().flat_map(|query| ["?", query]));
    tidy.parse().ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn stray_slashes_go_and_a_did_urls_path_stays() {
        for (given, expected) in [
            ("/", "/"),
            ("//", "/"),
            ("/operations/", "/operations"),
            ("//operations//", "/operations"),
            (
                "//identifiers//did:a:b/?versionId=1",
                "/identifiers/did:a:b?versionId=1",
            ),
            ("/identifiers/", "/identifiers/"),
            (
                "//1.0//identifiers//did:a:b//c/",
                "/1.0/identifiers/did:a:b//c/",
            ),
            ("/events?a=//", "/events?a=//"),
        ] {
            let uri = given.parse().unwrap();
            assert_eq!(super::tidied(&uri).unwrap_or(uri).to_string(), expected);
        }
    }
}
