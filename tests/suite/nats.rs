//! Three real `nats-server` processes on loopback. `make nats` installs the server and runs these.

use std::process::Command;

use async_nats::jetstream::stream::RawMessageErrorKind;
use futures::{StreamExt, TryStreamExt};
use sidelight_devnet::Step;

use crate::support::*;

pub struct Cluster {
    folder: tempfile::TempDir,
    /// Each server's address for clients and for its peers.
    addresses: [(String, String); 3],
    servers: [Option<Running>; 3],
    runtime: tokio::runtime::Runtime,
}

impl Cluster {
    /// `more` is added to each server's config.
    pub fn start(more: &str) -> Cluster {
        let (folder, addresses) = (
            tempfile::tempdir().unwrap(),
            [(); 3].map(|()| (free_address(), free_address())),
        );
        let routes: Vec<_> = addresses
            .iter()
            .map(|(_, peer)| format!("nats://{peer}"))
            .collect();
        for (at, (listen, peer)) in addresses.iter().enumerate() {
            let config = format!(
                "server_name: n{at}\nlisten: {listen}\njetstream {{ store_dir: store{at} }}\ncluster {{ name: test, listen: {peer}, routes: {routes:?} }}\n{more}"
            );
            std::fs::write(folder.path().join(format!("{at}.conf")), config).unwrap();
        }
        let mut cluster = Cluster {
            folder,
            addresses,
            servers: [None, None, None],
            runtime: tokio::runtime::Runtime::new().unwrap(),
        };
        (0..3).for_each(|at| cluster.revive(at));
        until("a leader", || {
            cluster
                .servers
                .iter()
                .flatten()
                .any(|server| server.log().contains("metadata leader"))
        });
        cluster
    }

    fn revive(&mut self, at: usize) {
        let mut command =
            Command::new(std::env::var("NATS_SERVER").unwrap_or_else(|_| "nats-server".into()));
        command
            .args(["--config", &format!("{at}.conf")])
            .current_dir(self.folder.path());
        self.servers[at] = Some(Running::spawn(command));
    }

    pub fn url(&self) -> String {
        self.addresses
            .each_ref()
            .map(|(listen, _)| format!("nats://{listen}"))
            .join(",")
    }

    pub fn observer(&self, devnet: &Devnet) -> Setup {
        Setup::new(devnet)
            .with("nats.url", self.url())
            .with("nats.replicas", 3)
            .with("nats.shards", 2)
    }

    pub fn resolver(&self, more: &[&str]) -> Running {
        let mut command = sidelight(self.folder.path());
        command
            .args(["serve", "--nats", &self.url(), "--listen", "127.0.0.1:0"])
            .args(more);
        Running::serving(command)
    }

    fn with_stream<T>(
        &self,
        work: impl AsyncFn(async_nats::jetstream::stream::Stream) -> Option<T>,
    ) -> T {
        let attempt = async || {
            let client = async_nats::connect(self.url().split(',').collect::<Vec<_>>())
                .await
                .ok()?;
            work(
                async_nats::jetstream::new(client)
                    .get_stream("SIDELIGHT_EVENTS")
                    .await
                    .ok()?,
            )
            .await
        };
        eventually("the stream", || self.runtime.block_on(attempt()))
    }

    /// Does something as another client, again and again until it works.
    fn meddle<T, E>(
        &self,
        work: impl AsyncFn(&async_nats::jetstream::Context) -> Result<T, E>,
    ) -> T {
        let attempt = async || {
            let client = async_nats::connect(self.url().split(',').collect::<Vec<_>>())
                .await
                .ok()?;
            work(&async_nats::jetstream::new(client)).await.ok()
        };
        eventually("NATS", || self.runtime.block_on(attempt()))
    }

    /// Stops every server, does something to the folders of their streams, and starts them again.
    fn restart(&mut self, meanwhile: impl Fn(&std::path::Path)) {
        for at in 0..3 {
            let server = self.servers[at].take().unwrap();
            server.signal(rustix::process::Signal::INT);
            server.ended();
        }
        (0..3).for_each(|at| {
            meanwhile(
                &self
                    .folder
                    .path()
                    .join(format!("store{at}/jetstream/$G/streams")),
            )
        });
        (0..3).for_each(|at| self.revive(at));
    }

    fn leader(&self) -> usize {
        self.with_stream(async |stream| {
            stream.cached_info().cluster.as_ref()?.leader.as_ref()?[1..]
                .parse()
                .ok()
        })
    }

    /// Each message's subject and text, without those that were deleted.
    fn stream(&self) -> Vec<(String, String)> {
        self.with_stream(async |stream| {
            let read = futures::stream::iter(1..=stream.cached_info().state.last_sequence)
                .map(|seq| stream.get_raw_message(seq))
                .buffered(32);
            let kept = read.filter(|read| {
                std::future::ready(
                    !read
                        .as_ref()
                        .is_err_and(|error| error.kind() == RawMessageErrorKind::NoMessageFound),
                )
            });
            kept.map_ok(|message| {
                (
                    message.subject.to_string(),
                    String::from_utf8_lossy(&message.payload).into_owned(),
                )
            })
            .try_collect()
            .await
            .ok()
        })
    }

    #[track_caller]
    fn holds_the_feed_of(&self, node: &Running) {
        until("the stream to catch up", || {
            node.status()["nats"]["events"]["lag"] == 0
        });
        let (stream, events) = (self.stream(), node.events(0, ""));
        assert_eq!(stream.len(), events.len());
        for ((subject, text), event) in stream.iter().zip(&events) {
            assert_eq!(serde_json::from_str::<Value>(text).unwrap(), *event);
            let words = ["type", "change", "outcome"]
                .into_iter()
                .filter_map(|name| event[name].as_str());
            assert_eq!(
                *subject,
                format!("sidelight.{}", words.collect::<Vec<_>>().join("."))
            );
        }
    }
}

fn mirrors(resolver: &Running, node: &Running, dids: impl Iterator<Item = String>) {
    for path in dids.flat_map(|did| {
        [
            format!("/identifiers/{did}"),
            format!("/1.0/identifiers/{did}"),
            format!("/1.0/identifiers/{did}%23key-1"),
        ]
    }) {
        let ours = eventually("NATS", || {
            Some(resolver.get(&path)).filter(|answer| answer.status != 503)
        });
        let theirs = node.get(&path);
        assert_eq!(
            (ours.status, ours.text(), ours.header("etag")),
            (theirs.status, theirs.text(), theirs.header("etag"))
        );
    }
}

fn caught_up(resolver: &Running, node: &Running) {
    until("the buckets", || {
        let (ours, theirs) = (resolver.get("/status").json(), node.status());
        ours["synced"] == true
            && ["seq", "indexId"]
                .iter()
                .all(|name| ours[name] == theirs[name])
            && ours["tip"]["hash"] == theirs["tip"]["hash"]
    });
}

fn agree(resolvers: &[Running], node: &Running, step: &Step) {
    node.agree_with(step);
    for resolver in resolvers {
        caught_up(resolver, node);
        mirrors(
            resolver,
            node,
            step.answers.iter().map(|answer| answer.did.clone()),
        );
        resolver.agree_with(step);
    }
}

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn resolvers_agree_with_ion_while_the_leader_and_the_observer_are_killed() {
    for name in ["upheaval", "random"] {
        let (mut cluster, (recording, devnet)) = (Cluster::start(""), recording(name));
        let (setup, resolvers) = (
            cluster.observer(&devnet),
            [cluster.resolver(&[]), cluster.resolver(&[])],
        );
        recording.play(&devnet, &recording.steps[0]);
        let mut node = setup.start();
        for (at, step) in recording.steps.iter().enumerate() {
            let leader = (at == 1).then(|| cluster.leader());
            recording.play(&devnet, step);
            leader
                .into_iter()
                .for_each(|leader| cluster.servers[leader] = None);
            if at >= 2 {
                std::thread::sleep(std::time::Duration::from_millis(15 * at as u64));
                drop(node);
                node = setup.start();
            }
            agree(&resolvers, &node, step);
            leader.into_iter().for_each(|leader| cluster.revive(leader));
        }
        cluster.holds_the_feed_of(&node);
        assert_has(
            node.get("/metrics").text(),
            r#"sidelight_nats_lag_events{follower="events"} 0"#,
        );
    }
}

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn an_outage_is_a_503_and_never_slows_the_observer() {
    let (mut cluster, devnet) = (Cluster::start("max_payload: 4096"), devnet());
    let resolver = cluster.resolver(&["--max-age", "3s"]);
    let mut large = created(&devnet, "large");
    assert_eq!(
        (
            resolver.resolve(&large.did()).status,
            resolver.get("/ready").status
        ),
        (503, 503)
    );
    for at in 0..20 {
        anchor(
            &devnet,
            &[large.update(&add_service(&format!("s{at}"), &"a".repeat(700)))],
        );
    }
    let setup = cluster.observer(&devnet);
    let node = setup.synced(&devnet);
    caught_up(&resolver, &node);
    mirrors(
        &resolver,
        &node,
        [
            large.did(),
            large.long_form(),
            Controller::new("unpublished").long_form(),
        ]
        .into_iter(),
    );
    let past = format!("/1.0/identifiers/{}?versionId=2000002", large.did());
    assert_has(resolver.get(&past).text(), "FEATURE_NOT_SUPPORTED");
    let with_history = cluster.resolver(&["--history", &node.url]);
    until("history", || {
        with_history.get(&past).bytes == node.get(&past).bytes
    });

    cluster.servers = [None, None, None];
    let meanwhile = created(&devnet, "meanwhile");
    anchor(&devnet, &[large.recover("")]);
    node.catch_up(&devnet);
    assert!(node.status()["nats"]["lag"].as_u64().unwrap() > 0);
    for path in [
        format!("/identifiers/{}", meanwhile.did()),
        format!("/1.0/identifiers/{}", meanwhile.did()),
        "/ready".into(),
    ] {
        assert_eq!(resolver.get(&path).status, 503);
    }
    (0..3).for_each(|at| cluster.revive(at));
    caught_up(&resolver, &node);
    mirrors(&resolver, &node, [large.did(), meanwhile.did()].into_iter());
    cluster.holds_the_feed_of(&node);
    until("ready", || resolver.get("/ready").status == 200);
    node.stop();
    until("the states to age", || {
        resolver.get("/ready").text().contains("last current")
    });
    assert_eq!(
        (
            resolver.resolve(&meanwhile.did()).status,
            &*resolver.stale(&meanwhile.did())
        ),
        (200, "node_silent")
    );
}

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn a_standby_takes_over_fences_and_reconciles() {
    let cluster = Cluster::start("");
    // The old observer is on a chain of its own, so whatever it still writes would show.
    let (old_world, new_world) = (World::after(51, 20), World::after(52, 20));
    let (old_setup, new_setup, resolver) = (
        cluster.observer(&old_world.devnet),
        cluster.observer(&new_world.devnet),
        cluster.resolver(&[]),
    );
    let old = old_setup.synced(&old_world.devnet);
    caught_up(&resolver, &old);
    cluster.holds_the_feed_of(&old);
    let new = new_setup.synced(&new_world.devnet);
    let refused = |node: &Running, follower: &str, advice: &str| {
        until(advice, || {
            node.status()["nats"][follower]["error"]
                .as_str()
                .is_some_and(|error| error.contains(advice))
        })
    };
    refused(&new, "events", "sidelight nats start-over");
    refused(&new, "states", "sidelight nats take-over");
    cluster.holds_the_feed_of(&old);

    new_setup.cli(&["nats", "take-over"]).ok();
    let fenced = created(&old_world.devnet, "written by the old observer");
    refused(&old, "states", "another index");
    caught_up(&resolver, &new);
    mirrors(
        &resolver,
        &new,
        old_world
            .owners
            .iter()
            .chain(&new_world.owners)
            .chain([&fenced])
            .map(Controller::did),
    );

    new_setup.cli(&["nats", "start-over"]).ok();
    created(&old_world.devnet, "and another");
    refused(&old, "events", "another index");
    until("the new feed", || {
        new.status()["nats"]["events"]["error"].is_null()
    });
    cluster.holds_the_feed_of(&new);
}

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn credentials_and_tls_are_used() {
    let (keys, devnet) = (tempfile::tempdir().unwrap(), devnet());
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test -keyout key.pem -out cert.pem \
                   -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    Output::of(
        Command::new("openssl")
            .args(request.split_whitespace())
            .current_dir(keys.path()),
    )
    .ok();
    let (certificate, key) = (keys.path().join("cert.pem"), keys.path().join("key.pem"));
    let cluster = Cluster::start(&format!(
        "tls {{ cert_file: {certificate:?}, key_file: {key:?} }}\nauthorization {{ user: me, password: hunter2 }}"
    ));
    created(&devnet, "private");
    let setup = cluster
        .observer(&devnet)
        .with("nats.tls_ca_file", certificate.display())
        .with("nats.user", "me")
        .with("nats.password", "wrong");
    assert_has(setup.cli(&["doctor"]).out, "FAULT NATS");
    let setup = setup.without("nats.user").without("nats.password").with(
        "nats.url",
        cluster.url().replace("nats://", "tls://me:hunter2@"),
    );
    let node = setup.synced(&devnet);
    until("publishing", || node.status()["nats"]["lag"] == 0);
    assert!(!node.stop().contains("hunter2"));
}

type Failure = Box<dyn std::error::Error>;

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn a_bucket_that_loses_anything_is_refused_and_then_refilled() {
    let (mut cluster, devnet) = (Cluster::start(""), devnet());
    let setup = cluster
        .observer(&devnet)
        .with("nats.shards", 1)
        .with("nats.replicas", 1);
    let (resolver, bystander) = (cluster.resolver(&[]), created(&devnet, "bystander"));
    let bucket = "KV_SIDELIGHT_STATES_0";
    let copy = |from: std::path::PathBuf, to: std::path::PathBuf| {
        if from.exists() {
            _ = std::fs::remove_dir_all(&to);
            copy_folder(&from, &to);
        }
    };
    for loss in ["the last write", "all keys", "one key", "the bucket"] {
        for observer_runs in [false, true] {
            let owner = created(&devnet, &format!("{loss} {observer_runs}"));
            let mut node = Some(setup.synced(&devnet));
            caught_up(&resolver, node.as_ref().unwrap());
            if loss == "the last write" {
                cluster
                    .restart(|streams| copy(streams.join(bucket), streams.with_file_name("saved")));
            }
            anchor(&devnet, &[owner.deactivate()]);
            until("the deactivate", || {
                resolver.resolve(&owner.did()).status == 410
            });
            caught_up(&resolver, node.as_ref().unwrap());
            node.take_if(|_| !observer_runs);
            match loss {
                "the last write" => cluster
                    .restart(|streams| copy(streams.with_file_name("saved"), streams.join(bucket))),
                "the bucket" => _ = cluster.meddle(async |nats| nats.delete_stream(bucket).await),
                _ => cluster.meddle(async |nats| {
                    let keys = if loss == "one key" {
                        owner.suffix().to_string()
                    } else {
                        ">".into()
                    };
                    nats.get_stream(bucket)
                        .await?
                        .purge()
                        .filter(format!("$KV.SIDELIGHT_STATES_0.{keys}"))
                        .await?;
                    Ok::<_, Failure>(())
                }),
            }
            let answers = || {
                let statuses =
                    [owner.did(), owner.long_form()].map(|did| resolver.resolve(&did).status);
                assert!(
                    statuses.iter().all(|status| [410, 503].contains(status)),
                    "{loss}: {statuses:?}"
                );
                statuses == [410, 410]
            };
            if !observer_runs {
                until("the loss to show", || {
                    !answers()
                        && resolver
                            .get("/ready")
                            .text()
                            .contains("have lost something")
                });
            }
            let node = node.unwrap_or_else(|| setup.start());
            until("the refill", answers);
            caught_up(&resolver, &node);
            mirrors(&resolver, &node, [bystander.did(), owner.did()].into_iter());
        }
    }
}

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn a_fleet_passes_on_why_its_observer_is_stale() {
    let (cluster, devnet) = (Cluster::start(""), devnet());
    let (setup, did) = (cluster.observer(&devnet), created(&devnet, "owner").did());
    let (node, resolver, strict) = (
        setup.synced(&devnet),
        cluster.resolver(&[]),
        cluster.resolver(&["--set", "max_staleness=0s"]),
    );
    until("a current answer", || strict.resolve(&did).status == 200);
    caught_up(&resolver, &node);
    let headers = |server: &Running| {
        ["height", "seq", "stale"].map(|name| {
            server
                .resolve(&did)
                .header(&format!("sidelight-{name}"))
                .to_owned()
        })
    };
    assert_eq!(headers(&resolver), headers(&node));
    devnet.core().headers_ahead = 48;
    until("the reason", || {
        resolver.stale(&did) == "ledger_behind" && strict.resolve(&did).status == 503
    });
    assert_eq!(
        (resolver.get("/ready").status, strict.get("/ready").status),
        (503, 503)
    );
    assert_eq!(
        resolver.resolve(&did).json()["didResolutionMetadata"]["stale"]["code"],
        "ledger_behind"
    );
}

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn a_fleet_marks_the_dids_of_an_anchor_that_waits_for_a_parent() {
    let (cluster, devnet) = (Cluster::start(""), devnet());
    let [ended, other] = ["ended", "other"].map(|name| created(&devnet, name));
    devnet.chain().funds_from_afar = true;
    anchor(&devnet, &[ended.deactivate()]);
    let server = devnet.electrum().unwrap();
    server.state().fault = ElectrumFault::Refusing;
    let setup = cluster
        .observer(&devnet)
        .on_peers(&[&devnet.peer().unwrap()], &[&server]);
    let _node = setup.synced(&devnet);
    let resolver = cluster.resolver(&["--set", "max_staleness=0s"]);
    until("a current answer", || {
        resolver.resolve(&other.did()).status == 200
    });
    assert_eq!(resolver.resolve(&ended.did()).status, 200);
    assert_eq!(
        [&ended, &other].map(|owner| resolver.stale(&owner.did())),
        ["parent_missing", ""]
    );
    server.state().fault = ElectrumFault::None;
    until("the doubt to end", || {
        resolver.stale(&ended.did()).is_empty()
    });
    assert_eq!(
        resolver.resolve(&ended.did()).json()["didDocumentMetadata"]["deactivated"],
        true
    );
}

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn other_clients_messages_cost_no_event() {
    let (cluster, mut world) = (Cluster::start(""), World::after(53, 5));
    let setup = cluster.observer(&world.devnet);
    let mut node = setup.synced(&world.devnet);
    let say = |subject: &'static str, text: String| {
        cluster.meddle(async |nats| {
            nats.client().publish(subject, text.clone().into()).await?;
            Ok::<_, Failure>(nats.client().flush().await?)
        })
    };
    cluster.holds_the_feed_of(&node);
    say("sidelight.hello", "hello".into());
    world.block();
    world.settle(&node);
    cluster.holds_the_feed_of(&node);

    // On an event's own subject a message is stored, even while the observer is writing or stopped.
    for round in 0..12 {
        if round % 4 == 3 {
            node.stop();
            say(
                "sidelight.did.created",
                json!({"seq": 1_000 + round, "foreign": true}).to_string(),
            );
            node = setup.start();
        }
        (0..3).for_each(|_| world.block());
        (0..5).for_each(|_| say("sidelight.fork", "foreign".into()));
    }
    // This is what is left when one takes an event's place in the middle of a round.
    world.settle(&node);
    until("the stream to catch up", || {
        node.status()["nats"]["events"]["lag"] == 0
    });
    let seq = node.status()["seq"].as_u64().unwrap();
    node.stop();
    created(&world.devnet, "displaced");
    let unpublished = Setup::new(&world.devnet).with("data_dir", setup.path("data").display());
    let second = unpublished
        .synced(&world.devnet)
        .get(&format!("/events?after={}&limit=1", seq + 1));
    cluster.meddle(async |nats| {
        let before = nats
            .publish("sidelight.fork", "foreign".into())
            .await?
            .await?
            .sequence;
        let mut headers = async_nats::HeaderMap::new();
        headers.insert(
            async_nats::header::NATS_EXPECTED_LAST_SEQUENCE,
            before.to_string(),
        );
        nats.publish_with_headers(
            "sidelight.anchor.indexed",
            headers,
            second.text().trim().to_owned().into(),
        )
        .await?
        .await
    });
    let node = setup.synced(&world.devnet);
    until("the stream to catch up", || {
        node.status()["nats"]["events"]["lag"] == 0
    });
    let stored = cluster
        .stream()
        .into_iter()
        .filter(|(_, text)| !text.contains("foreign"));
    let events: Vec<Value> = stored
        .map(|(_, text)| serde_json::from_str(&text).unwrap())
        .collect();
    assert_eq!(events, node.events(0, ""));
}

#[test]
#[ignore = "needs nats-server; `make nats` runs it"]
fn a_key_that_is_purged_or_overwritten_amid_other_writes_is_put_right() {
    let (cluster, devnet) = (Cluster::start(""), devnet());
    let (setup, resolver) = (
        cluster.observer(&devnet).with("nats.shards", 1),
        cluster.resolver(&[]),
    );
    let node = setup.synced(&devnet);
    for round in 0..6 {
        let owner = created(&devnet, &format!("owner {round}"));
        until("the create", || {
            resolver.resolve(&owner.did()).status == 200
        });
        let subject = format!("$KV.SIDELIGHT_STATES_0.{}", owner.suffix());
        let bucket = async |nats: &async_nats::jetstream::Context| {
            nats.get_stream("KV_SIDELIGHT_STATES_0").await
        };
        let old = cluster.meddle(async |nats| {
            Ok::<_, Failure>(
                bucket(nats)
                    .await?
                    .get_last_raw_message_by_subject(&subject)
                    .await?,
            )
        });
        anchor(&devnet, &[owner.deactivate()]);
        until("the deactivate", || {
            resolver.resolve(&owner.did()).status == 410
        });
        let seq = node.status()["seq"].take();
        for batch in 0..8 {
            let creates: Vec<_> = (0..60)
                .map(|at| Controller::new(&format!("{round} {batch} {at}")).create())
                .collect();
            devnet.anchor(&creates, &Anchoring::default());
        }
        devnet.mine();
        until("the writes to begin", || {
            node.status()["nats"]["states"]["seq"] != seq
        });
        cluster.meddle(async |nats| {
            match round % 2 {
                0 => _ = bucket(nats).await?.purge().filter(&subject).await?,
                _ => {
                    _ = nats
                        .publish(subject.clone(), old.payload.clone())
                        .await?
                        .await?
                }
            }
            Ok::<_, Failure>(())
        });
        until("the repair", || {
            resolver.resolve(&owner.long_form()).status == 410
        });
    }
}
