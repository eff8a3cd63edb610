//! W3C DID Resolution over HTTP.

use sidelight_devnet::public_key;
use sidelight_protocol::{encoding, sha256};

use crate::support::*;

const DEREFERENCING: &str = "application/did-url-dereferencing";

struct Scene {
    node: Running,
    did: String,
    gone: String,
    _keep: (Setup, Devnet),
}

/// A DID created in block 2 and updated in block 3, and one that is deactivated.
fn scene() -> Scene {
    let devnet = devnet();
    let (mut owner, gone) = (Controller::new("owner"), Controller::new("gone"));
    anchor(&devnet, &[owner.create(), gone.create()]);
    let services = [
        add_service("files", "https://example.com/files/7"),
        add_service("evil", "https://a.example/\r\nSet-Cookie: a=b"),
    ];
    anchor(
        &devnet,
        &[owner.update(&services.join(",")), gone.deactivate()],
    );
    let setup = Setup::new(&devnet);
    Scene {
        node: setup.synced(&devnet),
        did: owner.did(),
        gone: gone.did(),
        _keep: (setup, devnet),
    }
}

fn encoded(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

impl Scene {
    fn ask(&self, did_url: &str, accept: &str) -> Response {
        self.node.get_with(
            &format!("/1.0/identifiers/{}", did_url.replace("DID", &self.did)),
            &[("accept", accept)],
        )
    }

    #[track_caller]
    fn refuses(&self, did_url: &str, accept: &str, status: u16, name: &str) {
        let response = self.ask(did_url, accept);
        let body = response.json();
        let error = body
            .get("didResolutionMetadata")
            .unwrap_or(&body["dereferencingMetadata"])["error"]
            .clone();
        assert_eq!(
            (
                response.status,
                error["type"]
                    .as_str()
                    .unwrap_or_default()
                    .rsplit('#')
                    .next()
                    .unwrap()
            ),
            (status, name),
            "{did_url}: {body}"
        );
        assert!(error["detail"].as_str().unwrap().len() > 10);
        assert_eq!(
            (&body["didDocument"], &body["content"]),
            (&Value::Null, &Value::Null)
        );
    }
}

#[test]
fn accept_chooses_the_representation() {
    let scene = scene();
    let legacy = r#"application/ld+json;profile="https://w3id.org/did-resolution""#;
    for (accept, chosen, part) in [
        ("", "application/did-resolution", "didDocument"),
        ("*/*", "application/did-resolution", "didDocument"),
        ("application/json", "application/json", "didDocument"),
        (legacy, legacy, "didDocument"),
        (DEREFERENCING, DEREFERENCING, "content"),
        ("application/did", "application/did", ""),
        (
            "text/html, APPLICATION/DID+LD+JSON;q=0.9, */*;q=0.1",
            "application/did+ld+json",
            "",
        ),
        (
            "application/did;q=0.2, application/did+json;q=0.8",
            "application/did+json",
            "",
        ),
        (
            "application/did-resolution;q=0, application/*",
            "application/json",
            "didDocument",
        ),
    ] {
        let response = scene.ask("DID", accept);
        assert_eq!(
            (
                response.status,
                response.header("content-type"),
                response.header("vary")
            ),
            (200, chosen, "accept"),
            "{accept}"
        );
        let body = response.json();
        let document = if part.is_empty() { &body } else { &body[part] };
        assert_eq!(document["id"], scene.did);
        assert_eq!(
            document.get("@context").is_none(),
            chosen == "application/did+json"
        );
    }
    scene.refuses("DID", "text/html", 406, "REPRESENTATION_NOT_SUPPORTED");
    scene.refuses("DID", "text/uri-list", 406, "REPRESENTATION_NOT_SUPPORTED");
    assert_eq!(
        scene.ask(&encoded(&scene.did), "").bytes,
        scene.ask("DID", "").bytes
    );
}

#[test]
fn errors_have_the_specifications_types() {
    let scene = scene();
    let unknown = Controller::new("unknown").did();
    for (did_url, status, name) in [
        ("", 400, "INVALID_DID"),
        ("not-a-did", 400, "INVALID_DID"),
        ("did:ion:", 400, "INVALID_DID"),
        ("did:ION:x", 400, "INVALID_DID"),
        ("DID;service=files", 400, "INVALID_DID"),
        ("DID:e30", 400, "INVALID_DID"),
        ("did:web:example.com?bogus=1", 501, "METHOD_NOT_SUPPORTED"),
        (&unknown, 404, "NOT_FOUND"),
        ("DID?bogus=1", 501, "FEATURE_NOT_SUPPORTED"),
        ("DID?versionId=one", 400, "INVALID_OPTIONS"),
        ("DID?versionTime=2024-01-01", 400, "INVALID_OPTIONS"),
        (
            "DID?versionId=2000002&versionTime=2030-01-01T00:00:00Z",
            400,
            "INVALID_OPTIONS",
        ),
        ("DID?versionId=2000003", 404, "NOT_FOUND"),
        ("DID?versionId=99999999999999999999999", 404, "NOT_FOUND"),
        ("DID?versionTime=2020-01-01T00:00:00Z", 404, "NOT_FOUND"),
        ("DID?service=a&service=b", 400, "INVALID_DID_URL"),
        ("DID?relativeRef=/a", 400, "INVALID_DID_URL"),
        ("DID?service=none", 404, "NOT_FOUND"),
        ("DID/path", 404, "NOT_FOUND"),
        ("DID%23none", 404, "NOT_FOUND"),
        ("DID%23a%20b", 400, "INVALID_DID_URL"),
        (
            "DID%23key-1?verificationRelationship=keyAgreement",
            500,
            "INVALID_RELATIONSHIP_FOR_VERIFICATION_METHOD",
        ),
        (
            "DID%23home?verificationRelationship=authentication",
            500,
            "INVALID_VERIFICATION_METHOD",
        ),
    ] {
        scene.refuses(did_url, "", status, name);
    }
    scene.refuses("not-a-did", DEREFERENCING, 400, "INVALID_DID_URL");
    for accept in ["", "application/did"] {
        let response = scene.ask(&scene.gone, accept);
        let body = response.json();
        assert_eq!(
            (
                response.status,
                &body["didDocument"],
                &body["didDocumentMetadata"]["deactivated"]
            ),
            (410, &Value::Null, &json!(true))
        );
    }
}

#[test]
fn versions_have_their_metadata_on_both_routes() {
    let scene = scene();
    let now = scene.ask("DID", "").json()["didDocumentMetadata"].take();
    assert_eq!(
        [&now["created"], &now["updated"], &now["versionId"]],
        ["2024-01-01T00:10:00Z", "2024-01-01T00:20:00Z", "3000002"]
    );
    let posted = scene.node.post(
        &format!("/1.0/identifiers/{}", scene.did),
        r#"{"versionId": "2000002"}"#,
    );
    let by_ion = scene.node.resolve(&format!(
        "{}?versionTime=2024-01-01T01:19:59.5+01:00",
        scene.did
    ));
    for response in [
        scene.ask("DID?versionId=2000002", ""),
        scene.ask("DID%3FversionTime%3D2024-01-01T00:10:00Z", ""),
        posted,
        by_ion,
    ] {
        let body = response.json();
        let metadata = &body["didDocumentMetadata"];
        assert_eq!(
            (
                &body["didDocument"]["id"],
                body["didDocument"]["service"].as_array().unwrap().len()
            ),
            (&json!(scene.did), 1)
        );
        assert_eq!(
            [
                &metadata["nextVersionId"],
                &metadata["nextUpdate"],
                &metadata["updated"]
            ],
            [&now["versionId"], &now["updated"], &Value::Null]
        );
    }
    assert_eq!(
        scene
            .node
            .post(&format!("/1.0/identifiers/{}", scene.did), "[1]")
            .status,
        400
    );
}

#[test]
fn fragments_and_services_are_selected() {
    let scene = scene();
    let key = scene
        .ask("DID%23key-1?verificationRelationship=authentication", "")
        .json();
    assert_eq!(
        (&key["content"]["id"], &key["contentMetadata"]["versionId"]),
        (&json!(format!("{}#key-1", scene.did)), &json!("3000002"))
    );
    assert_eq!(
        scene.ask("DID%23files", "application/did").json()["serviceEndpoint"],
        "https://example.com/files/7"
    );
    assert_eq!(
        scene.ask("DID?service=files", DEREFERENCING).json()["content"]["service"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    assert_eq!(
        scene
            .ask("DID?serviceType=LinkedDomains", "application/did")
            .json()["service"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
    let expanded = scene
        .ask("DID?expandRelativeUrls=true", "application/did")
        .json();
    assert_eq!(
        [
            &expanded["authentication"][0],
            &expanded["verificationMethod"][0]["id"]
        ],
        [&key["content"]["id"]; 2]
    );

    let with_fragment = encoded(&format!(
        "{}?service=files&relativeRef=%2Fa%3Fb#c",
        scene.did
    ));
    for (did_url, location) in [
        ("DID?service=files", "https://example.com/files/7"),
        (
            "DID?service=%23home&relativeRef=cv.pdf",
            "https://home.example.com/cv.pdf",
        ),
        (&with_fragment, "https://example.com/files/7/a?b#c"),
        (
            "DID?service=evil",
            "https://a.example/%0D%0ASet-Cookie:%20a=b",
        ),
    ] {
        let response = scene.ask(did_url, "text/uri-list");
        assert_eq!(
            (
                response.status,
                response.header("location"),
                response.text()
            ),
            (303, location, "")
        );
    }
}

#[test]
fn traversal_is_refused_in_every_encoding() {
    let scene = scene();
    let plain = [
        "../x",
        "a/../../x",
        "..",
        "..\\x",
        "..;/x",
        "//evil.example/",
        "https://evil.example/",
        "．．/x",
        ".\t./x",
    ];
    let escaped = [
        "%2e%2e%2fx",
        ".%2E/x",
        "%252E%252E%252Fx",
        "%25252e%25252e/x",
        "%c0%ae%c0%ae/x",
        "%u002e%u002e/x",
        "..%00/x",
    ];
    for reference in plain.into_iter().chain(escaped) {
        scene.refuses(
            &format!("DID?service=files&relativeRef={}", encoded(reference)),
            "text/uri-list",
            400,
            "INVALID_DID_URL",
        );
    }
    assert_eq!(
        scene
            .ask(
                "DID?service=files&relativeRef=a..b/.well-known",
                "text/uri-list"
            )
            .status,
        303
    );
}

#[test]
fn a_hashlink_is_verified() {
    let scene = scene();
    let link = |bytes: &[u8]| {
        format!(
            "DID?hl=u{}",
            encoding::encode([&[0x12, 0x20][..], &sha256(bytes)].concat())
        )
    };
    assert_eq!(
        scene
            .ask(
                &link(&scene.ask("DID", "application/did").bytes),
                "application/did"
            )
            .status,
        200
    );
    scene.refuses(&link(b"another document"), "", 404, "NOT_FOUND");
    scene.refuses("DID?hl=!", "", 400, "INVALID_DID_URL");
}

#[test]
fn a_long_form_of_full_size_fits_even_encoded() {
    let scene = scene();
    let patch = |padding| {
        format!(
            r#"{{"action":"add-public-keys","publicKeys":[{}]}},{}"#,
            public_key("k", "k"),
            add_service("s", &"a".repeat(padding))
        )
    };
    let size = |padding| {
        Controller::with("large", None, &patch(padding))
            .create()
            .delta()
            .unwrap()
            .len()
    };
    let [full, over] = [1000, 1001]
        .map(|bytes| Controller::with("large", None, &patch(bytes - size(0))).long_form());
    let body = scene.ask(&encoded(&full), "").json();
    assert_eq!(
        (
            &body["didDocument"]["id"],
            &body["didDocumentMetadata"]["method"]["published"]
        ),
        (&json!(full), &json!(false))
    );
    scene.refuses(&over, "", 400, "INVALID_DID");
}

#[test]
fn an_etag_follows_the_state_even_when_the_version_stays() {
    let devnet = devnet();
    let mut owner = created(&devnet, "cached");
    let (_, batch) = devnet.anchor(
        &[owner.recover(&add_service("new", "https://new.example"))],
        &withholding(FileKind::Chunk),
    );
    devnet.mine();
    let setup = Setup::new(&devnet);
    let (node, path) = (
        setup.synced(&devnet),
        format!("/identifiers/{}", owner.did()),
    );
    let before = node.get(&path);
    let again = || {
        node.get_with(
            &path,
            &[(
                "if-none-match",
                &format!("\"x\", W/{}", before.header("etag")),
            )],
        )
    };
    assert_eq!(
        (
            again().status,
            again().text(),
            again().header("access-control-allow-origin")
        ),
        (304, "", "*")
    );
    devnet.publish(batch.uri(FileKind::Chunk));
    until("the late delta", || again().status == 200);
    assert_eq!(
        again().json()["didDocumentMetadata"]["versionId"],
        before.json()["didDocumentMetadata"]["versionId"]
    );
    let preflight = node
        .try_send("OPTIONS", &path, &[("origin", "https://app.example")], "")
        .unwrap();
    assert_has(
        preflight.header("access-control-allow-headers"),
        "if-none-match",
    );
}

#[test]
fn a_repeated_answer_is_the_same_until_the_state_changes() {
    let devnet = devnet();
    let mut owner = created(&devnet, "asked often");
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let requests = [
        ("/identifiers/", "*/*"),
        ("/1.0/identifiers/", "application/did-resolution"),
        ("/1.0/identifiers/", "application/did+json"),
    ];
    // An answer to a request with a query is never cached.
    let check = |did: &str, status: u16| {
        for (route, accept) in requests {
            let ask = |query: &str| {
                let answer = node.get_with(&format!("{route}{did}{query}"), &[("accept", accept)]);
                let headers = [
                    "content-type",
                    "etag",
                    "vary",
                    "sidelight-height",
                    "sidelight-seq",
                ]
                .map(|name| answer.header(name).to_owned());
                (answer.status, headers, answer.text().to_owned())
            };
            let fresh = ask("?&");
            assert_eq!(fresh.0, status);
            assert_eq!([ask(""), ask("")], [fresh.clone(), fresh]);
        }
    };
    let did = owner.did();
    check(&did, 200);
    devnet.mine();
    node.catch_up(&devnet);
    check(&did, 200);
    anchor(
        &devnet,
        &[owner.update(&add_service("new", "https://new.example"))],
    );
    node.catch_up(&devnet);
    check(&did, 200);
    assert!(node.services(&did).concat().contains("new"));
    anchor(&devnet, &[owner.deactivate()]);
    node.catch_up(&devnet);
    check(&did, 410);
    devnet.chain().rewind(1);
    devnet.mine();
    devnet.mine();
    node.catch_up(&devnet);
    check(&did, 200);
}
