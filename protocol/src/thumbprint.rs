//! What tells one public key from another. ION never looks into a JWK, so it may hold anything.

use std::borrow::Cow;

use crate::json::Json;
use crate::{Key, encoding, sha256};

impl Key {
    fn member(&self, name: &'static str) -> Option<Json<'_>> {
        let [field] = self.jwk.json().some_fields([name]).ok()?;
        field.value.filter(|value| value.is_string())
    }

    /// The JWK's `crv`.
    pub fn curve(&self) -> Option<Cow<'_, str>> {
        self.member("crv")?.string().ok()
    }

    /// The JWK's SHA-256 thumbprint by RFC 7638, unless it lacks a member that this needs.
    pub fn thumbprint(&self) -> Option<String> {
        let names: &[&str] = match &*self.member("kty")?.string().ok()? {
            "EC" => &["crv", "kty", "x", "y"],
            "OKP" => &["crv", "kty", "x"],
            "RSA" => &["e", "kty", "n"],
            "oct" => &["k", "kty"],
            _ => return None,
        };
        let members = names
            .iter()
            .map(|name| Some(format!(r#""{name}":{}"#, self.member(name)?.text())))
            .collect::<Option<Vec<_>>>()?;
        Some(encoding::encode(sha256(format!(
            "{{{}}}",
            members.join(",")
        ))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::json::JsonText;
    use crate::testing::{json, table};

    #[test]
    fn only_the_required_members_count() {
        let thumbprint = |jwk: &str| {
            let jwk = JsonText::of(json(jwk));
            Key {
                id: "k".into(),
                kind: jwk.clone(),
                jwk,
                purposes: vec![],
            }
            .thumbprint()
        };
        // The key and its thumbprint are those of RFC 8037, appendix A.3.
        let x = r#""x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo""#;
        let known = Some("kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k".to_owned());
        table! { thumbprint;
            "Ed25519": &format!(r#"{{"crv":"Ed25519","kty":"OKP",{x}}}"#) => known.clone();
            "with a kid": &format!(r#"{{"crv":"Ed25519","kid":"a","kty":"OKP",{x}}}"#) => known;
            "EC without y": &format!(r#"{{"crv":"P-256","kty":"EC",{x}}}"#) => None;
            "a number for x": r#"{"crv":"Ed25519","kty":"OKP","x":1}"# => None;
            "an unknown type": r#"{"kty":"new"}"# => None;
            "null": "null" => None;
        }
    }
}
