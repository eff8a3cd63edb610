use super::ReadDelta;
use crate::testing::*;

const KEY: &str = r#"{"id":"k","type":"T","publicKeyJwk":{}}"#;
const SERVICE: &str = r#"{"id":"s","type":"T","serviceEndpoint":"https://a.example"}"#;

fn read(text: &str) -> String {
    judge(ReadDelta::read(json(text)))
}

/// Judges a patch of this action with one more property. Paths start inside the patch.
fn patch(action: &str, name: &str, value: &str) -> String {
    let patch = format!(r#"{{"action":"{action}","{name}":{value}}}"#);
    read(&delta(&patch)).replace(" patches[0].", " ")
}

#[test]
fn a_delta_is_patches_and_a_commitment() {
    table! { |path, value| read(&set(&delta(""), path, value));
        "no patch": "patches", "[]" => "ok";
        "patches absent": "patches", ABSENT => "bad patches";
        "patches no list": "patches", "{}" => "bad patches";
        "a null patch": "patches.0", "null" => "bad patches[0]";
        "no action": "patches.0", "{}" => "bad patches[0].action";
        "commitment absent": "updateCommitment", ABSENT => "bad updateCommitment";
        "commitment no hash": "updateCommitment", r#""abc""# => "bad updateCommitment";
        "unknown property": "extra", "1" => "bad";
        "null": "", "null" => "bad";
    }
}

#[test]
fn a_delta_has_at_most_1000_bytes_in_canonical_form() {
    table! { read;
        "1,000": &delta_of(1000) => "ok";
        "1,001": &delta_of(1001) => "bad";
        "spaces do not count": &delta_of(1000).replace(':', " : ") => "ok";
        "needless escapes do not count": &delta_of(1000).replace("xx", r"x\u0078") => "ok";
        "bytes, not characters": &delta_of(1000).replace("\"T\"", "\"é\"") => "bad";
        "a number counts written out":
            &delta_with("k", &format!("[{}]", join(["1e20"; 50]))) => "bad";
    }
}

#[test]
fn a_deltas_hash_is_of_its_canonical_form() {
    let of = |value| {
        ReadDelta::read(json(&delta_with("k", value)))
            .unwrap()
            .hash
            .to_string()
    };
    table! { of;
        "order and spelling": r#"{"b": 1.0, "a": 2}"# => hash(delta_with("k", r#"{"a":2,"b":1}"#));
        "a lone surrogate": r#""\ud800""# => hash(delta_with("k", r#""\ud800""#));
        "beyond a double": "1e999" => hash(delta_with("k", "null"));
    }
}

#[test]
fn numbers_below_1e_minus_6_or_from_1e21_are_extreme() {
    table! { |number| ReadDelta::read(json(&delta_with("k", number))).unwrap().has_extreme_number;
        "zero": "0.0000000" => false;
        "1e-6": "0.000001" => false;
        "just below 1e-6": "0.00000099" => true;
        "just below 1e21": "9.99e20" => false;
        "1e21": "1e21" => true;
        "negative and small": "-0.0000001" => true;
        "negative and large": "-1000000000000000000000" => true;
        "beyond a double": "1e999" => false;
        "in a string": r#""1e21""# => false;
        "hidden by a later property": r#"{"a":1e21,"a":1}"# => false;
    }
}

#[test]
fn each_action_has_its_one_property() {
    let (keys, services) = (format!("[{KEY},{KEY}]"), format!("[{SERVICE},{SERVICE}]"));
    let whole = format!(r#"{{"publicKeys":[{KEY}],"services":[{SERVICE}]}}"#);
    table! { patch;
        "unknown action": "ietf-json-patch", "patches", "[]" => "bad action";
        "replace": "replace", "document", &whole => "ok";
        "empty document": "replace", "document", "{}" => "ok";
        "empty list for a document": "replace", "document", "[]" => "ok";
        "other list for a document": "replace", "document", "[1]" => "bad document";
        "null document": "replace", "document", "null" => "bad document";
        "no document": "replace", "extra", "{}" => "bad document";
        "unknown beside a document": "replace", "document", r#"{},"extra":1"# => "ok";
        "unknown in a document": "replace", "document", r#"{"extra":1}"# => "bad document";
        "a document's null services":
            "replace", "document", r#"{"services":null}"# => "bad document.services";
        "a document's repeated key":
            "replace", "document", &set(&whole, "publicKeys", &keys) => "bad document.publicKeys";
        "no key": "add-public-keys", "publicKeys", "[]" => "ok";
        "two keys": "add-public-keys", "publicKeys", &set(&keys, "1.id", r#""K""#) => "ok";
        "a repeated key": "add-public-keys", "publicKeys", &keys => "bad publicKeys";
        "a key for a list": "add-public-keys", "publicKeys", KEY => "bad publicKeys";
        "unknown beside keys": "add-public-keys", "publicKeys", r#"[],"x":1"# => "bad patches[0]";
        "no service": "add-services", "services", "[]" => "ok";
        "two services": "add-services", "services", &set(&services, "1.id", r#""t""#) => "ok";
        "a repeated service": "add-services", "services", &services => "bad services";
        "another action's property": "add-services", "ids", "[]" => "bad patches[0]";
        "removing a key twice": "remove-public-keys", "ids", r#"["a","a"]"# => "ok";
        "removing a bad key id": "remove-public-keys", "ids", r#"["a b"]"# => "bad ids[0]";
        "removing a service": "remove-services", "ids", r#"["a"]"# => "ok";
        "removing a number": "remove-services", "ids", "[1]" => "bad ids[0]";
        "null ids": "remove-services", "ids", "null" => "bad ids";
    }
}

#[test]
fn a_key_has_an_id_a_type_a_jwk_and_perhaps_purposes() {
    let key = |name: &str, value: &str| {
        let keys = format!("[{}]", set(KEY, name, value));
        patch("add-public-keys", "publicKeys", &keys).replace("publicKeys[0]", "key")
    };
    let all = r#"["authentication","assertionMethod","keyAgreement",
        "capabilityInvocation","capabilityDelegation"]"#;
    table! { key;
        "id of 50": "id", &long("a", 50) => "ok";
        "id of 51": "id", &long("a", 51) => "bad key.id";
        "empty id": "id", r#""""# => "bad key.id";
        "id with a dot": "id", r#""a.b""# => "bad key.id";
        "no id": "id", ABSENT => "bad key.id";
        "empty type": "type", r#""""# => "ok";
        "long type": "type", &long("a", 500) => "ok";
        "null type": "type", "null" => "bad key.type";
        "no type": "type", ABSENT => "bad key.type";
        "any object for a JWK": "publicKeyJwk", r#"{"kty":[7]}"# => "ok";
        "null JWK": "publicKeyJwk", "null" => "ok";
        "a list for a JWK": "publicKeyJwk", "[]" => "bad key.publicKeyJwk";
        "a string for a JWK": "publicKeyJwk", r#""a""# => "bad key.publicKeyJwk";
        "a JWK that is stored as null": "publicKeyJwk", "1e999" => "bad key.publicKeyJwk";
        "no JWK": "publicKeyJwk", ABSENT => "bad key.publicKeyJwk";
        "no purpose": "purposes", "[]" => "ok";
        "every purpose": "purposes", all => "ok";
        "a repeated purpose": "purposes", &set(all, "5", r#""keyAgreement""#) => "bad key.purposes";
        "an unknown purpose": "purposes", r#"["signing"]"# => "bad key.purposes[0]";
        "null purposes": "purposes", "null" => "bad key.purposes";
        "unknown property": "controller", r#""a""# => "bad key";
    }
}

#[test]
fn a_service_has_an_id_a_type_and_an_endpoint() {
    let service = |name: &str, value: &str| {
        let services = format!("[{}]", set(SERVICE, name, value));
        patch("add-services", "services", &services).replace("services[0]", "service")
    };
    table! { service;
        "id of 50": "id", &long("a", 50) => "ok";
        "id of 51": "id", &long("a", 51) => "bad service.id";
        "type of 30": "type", &long("a", 30) => "ok";
        "type of 31": "type", &long("a", 31) => "bad service.type";
        "type of 30 units in 90 bytes": "type", &long("€", 30) => "ok";
        "type of 15 surrogate pairs": "type", &long("😀", 15) => "ok";
        "type of 16 surrogate pairs": "type", &long("😀", 16) => "bad service.type";
        "a number for a type": "type", "1" => "bad service.type";
        "no type": "type", ABSENT => "bad service.type";
        "an object": "serviceEndpoint", r#"{"a":"http://"}"# => "ok";
        "null": "serviceEndpoint", "null" => "ok";
        "a list": "serviceEndpoint", "[]" => "bad service.serviceEndpoint";
        "a number": "serviceEndpoint", "1" => "bad service.serviceEndpoint";
        "a broken URI": "serviceEndpoint", r#""http://""# => "bad service.serviceEndpoint";
        "no endpoint": "serviceEndpoint", ABSENT => "bad service.serviceEndpoint";
        "unknown property": "extra", "1" => "bad service";
    }
}
