//! The `sidelight` crate, in the caller's own runtime.

use std::time::Duration;

use sidelight::{Config, Content, ErrorKind, Node, Options, Relationship, Resolver};

use crate::support::*;

#[tokio::test]
async fn a_program_runs_a_node_resolves_and_writes() {
    let devnet = devnet();
    let mut owner = created(&devnet, "embedded");
    anchor(
        &devnet,
        &[owner.update(&add_service("files", "https://example.com/files/"))],
    );
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let config = Config::load(setup.config_file()).unwrap();
    let node = Node::start(config.clone()).await.unwrap();
    node.synced().await.unwrap();
    assert_eq!(
        (
            node.status().dids,
            Node::start(config.clone()).await.err().unwrap().kind()
        ),
        (1, ErrorKind::Storage)
    );

    let (resolver, did) = (node.resolver(), owner.did());
    let now = resolver.resolve(&did, &Options::new()).unwrap();
    let document = now.document.unwrap();
    assert_eq!(
        (
            document.services[1].uri.as_deref(),
            &*document.verification_methods[0].relationships
        ),
        (
            Some("https://example.com/files/"),
            &[Relationship::Authentication][..]
        )
    );
    let then = resolver
        .resolve(
            &did,
            &Options::new().version_time(now.metadata.updated.unwrap() - Duration::from_secs(1)),
        )
        .unwrap();
    assert_eq!(
        (
            then.document.unwrap().services.len(),
            then.metadata.next_version_id
        ),
        (1, now.metadata.version_id)
    );
    let plain = resolver
        .resolve_representation(&did, &Options::new().accept("application/did+json"))
        .unwrap();
    assert_eq!(
        (plain.content_type, plain.json.unwrap().contains("@context")),
        ("application/did+json", false)
    );
    let urls = resolver
        .dereference(
            &format!("{did}?service=files&relativeRef=a.pdf"),
            &Options::new().accept("text/uri-list"),
        )
        .unwrap();
    assert_eq!(
        urls.content,
        Some(Content::Urls(vec![
            "https://example.com/files/a.pdf".into()
        ]))
    );
    let wrong_purpose = resolver.dereference(
        &format!("{did}#key-1"),
        &Options::new().verification_relationship(Relationship::KeyAgreement),
    );
    assert_eq!(
        wrong_purpose.unwrap_err().kind(),
        ErrorKind::InvalidRelationship
    );
    assert_eq!(
        resolver
            .resolve("did:web:example.com", &Options::new())
            .unwrap_err()
            .kind(),
        ErrorKind::MethodNotSupported
    );

    assert_eq!(
        node.submit("{}").await.unwrap_err().kind(),
        ErrorKind::Refused
    );
    assert_eq!(
        node.submit(to_json(&owner.deactivate())).await.unwrap(),
        did
    );
    drop(resolver);
    node.stop().await.unwrap();
    let node = Node::start(config).await.unwrap();
    while !node
        .resolver()
        .resolve(&did, &Options::new())
        .unwrap()
        .metadata
        .deactivated
    {
        tokio::time::sleep(Duration::from_millis(50)).await;
        if devnet.chain().waiting() > 0 {
            devnet.mine();
        }
    }
}

#[test]
fn a_reader_follows_a_running_node_across_its_restarts() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    assert_eq!(
        Resolver::open(setup.path("data")).err().unwrap().kind(),
        ErrorKind::Storage
    );
    let mut node = setup.synced(&devnet);
    let (reader, mut dids) = (Resolver::open(setup.path("data")).unwrap(), Vec::new());
    for round in 0..4 {
        dids.push(created(&devnet, &format!("round {round}")).did());
        node.catch_up(&devnet);
        if round % 2 == 1 {
            node.stop();
            node = setup.start();
        }
        until("the reader", || {
            dids.iter()
                .all(|did| reader.resolve(did, &Options::new()).is_ok())
        });
    }
}

#[test]
fn a_reader_that_sleeps_through_flushes_or_a_reindex_misses_nothing() {
    let devnet = devnet();
    let mut owner = created(&devnet, "watched");
    let setup = Setup::new(&devnet);
    let mut node = setup.synced(&devnet);
    let reader = Resolver::open(setup.path("data")).unwrap();
    for round in 0..6 {
        // By now the reader follows the logs, and holds this DID's row in memory.
        for step in ["seen", "unseen"] {
            anchor(
                &devnet,
                &[owner.update(&add_service(&format!("{step}{round}"), "a:b"))],
            );
            node.catch_up(&devnet);
            if step == "unseen" {
                node.stop();
                if round % 3 == 2 {
                    setup.cli(&["reindex"]).ok();
                }
                node = setup.synced(&devnet);
            }
            std::thread::sleep(Duration::from_millis(110));
            let seen = eventually("a current answer", || {
                Some(reader.resolve(&owner.did(), &Options::new()).unwrap())
                    .filter(|seen| seen.metadata.stale.is_none())
            });
            assert_eq!(
                seen.document.unwrap().services.len(),
                node.services(&owner.did()).len(),
                "{step} {round}"
            );
        }
    }
}

#[tokio::test]
async fn results_and_errors_say_when_they_may_be_stale() {
    let devnet = devnet();
    let (did, unknown) = (
        created(&devnet, "known").did(),
        Controller::new("unknown").did(),
    );
    let setup = Setup::new(&devnet).with("max_staleness", "1h");
    let resolve = |resolver: &Resolver, did: &str| resolver.resolve(did, &Options::new());
    devnet.core().down = true;
    let node = Node::start(Config::load(setup.config_file()).unwrap())
        .await
        .unwrap();
    let refused = resolve(&node.resolver(), &did).unwrap_err();
    assert_eq!(
        (refused.kind(), refused.stale().unwrap().last_current),
        (ErrorKind::Unavailable, None)
    );

    devnet.core().down = false;
    node.synced().await.unwrap();
    let (inside, beside) = (node.resolver(), Resolver::open(setup.path("data")).unwrap());
    assert_eq!(node.status().stale, None);
    for resolver in [&inside, &beside] {
        assert_eq!(resolve(resolver, &did).unwrap().metadata.stale, None);
        assert_eq!(resolve(resolver, &unknown).unwrap_err().stale(), None);
    }
    node.stop().await.unwrap();
    for resolver in [inside, beside] {
        let stale = resolve(&resolver, &did).unwrap().metadata.stale.unwrap();
        assert_eq!(
            (stale.code, stale.last_current.is_some()),
            ("node_stopped", true)
        );
        assert_eq!(
            resolver
                .dereference(&format!("{did}#key-1"), &Options::new())
                .unwrap()
                .metadata
                .stale,
            Some(stale)
        );
        assert_eq!(
            resolve(&resolver, &unknown)
                .unwrap_err()
                .stale()
                .unwrap()
                .code,
            "node_stopped"
        );
        assert_eq!(
            resolve(&resolver.max_staleness(Duration::ZERO), &did)
                .unwrap_err()
                .kind(),
            ErrorKind::Unavailable
        );
    }
}

#[test]
fn the_examples_run() {
    let devnet = devnet();
    let owner = created(&devnet, "example");
    let setup = Setup::new(&devnet);
    // `cargo test` builds the examples beside the binary.
    let examples = std::path::Path::new(env!("CARGO_BIN_EXE_sidelight")).with_file_name("examples");
    for (example, path) in [
        ("embedded", setup.config_file()),
        ("beside", setup.path("data")),
    ] {
        assert_has(
            Output::of(
                std::process::Command::new(examples.join(example))
                    .arg(path)
                    .arg(owner.did()),
            )
            .ok(),
            "#key-1",
        );
    }
}

/// The declarations of `src/` that the crate exports, without their documentation and bodies.
#[test]
fn the_public_api_is_as_it_was_reviewed() {
    use syn::{ImplItem, Item, Visibility};
    let public = |visibility: &Visibility| matches!(visibility, Visibility::Public(_));
    let undocumented = |attributes: &mut Vec<syn::Attribute>| {
        attributes.retain(|attribute| !attribute.path().is_ident("doc"))
    };
    let mut items = Vec::new();
    for name in [
        "lib.rs",
        "config/mod.rs",
        "error.rs",
        "node.rs",
        "owner.rs",
        "resolution.rs",
        "resolver.rs",
        "stale.rs",
    ] {
        for mut item in
            syn::parse_file(&std::fs::read_to_string(repository().join("src").join(name)).unwrap())
                .unwrap()
                .items
        {
            match &mut item {
                Item::Use(export) if public(&export.vis) && name == "lib.rs" => {}
                Item::Struct(own) if public(&own.vis) => {
                    undocumented(&mut own.attrs);
                    own.fields
                        .iter_mut()
                        .for_each(|field| undocumented(&mut field.attrs));
                    if !own.fields.iter().all(|field| public(&field.vis)) {
                        own.fields = syn::Fields::Unnamed(syn::parse_quote!((Private)));
                    }
                }
                Item::Enum(own) if public(&own.vis) => {
                    undocumented(&mut own.attrs);
                    own.variants
                        .iter_mut()
                        .for_each(|variant| undocumented(&mut variant.attrs));
                }
                Item::Impl(own) => {
                    undocumented(&mut own.attrs);
                    own.items.retain_mut(|member| match member {
                        ImplItem::Fn(function) => {
                            undocumented(&mut function.attrs);
                            function.block.stmts.clear();
                            public(&function.vis)
                        }
                        _ => false,
                    });
                }
                _ => continue,
            }
            items.push(item);
        }
    }
    insta::assert_snapshot!(
        "public-api",
        prettyplease::unparse(&syn::File {
            shebang: None,
            attrs: Vec::new(),
            items
        })
    );
}
