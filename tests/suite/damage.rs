//! The store may hold the last copy of a file. Neither a fork nor a repair may cost one.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

fn offline(setup: Setup) -> Setup {
    setup
        .with("bitcoin.url", free_address())
        .with("ipfs.api", "")
}

#[test]
fn files_outlast_forks_and_reindexing_until_they_are_pruned() {
    let devnet = devnet();
    let (owner, other) = (created(&devnet, "owner"), Controller::new("never back"));
    let (_, kept) = devnet.anchor(&[owner.deactivate()], &Anchoring::default());
    devnet.mine();
    let (_, dropped) = devnet.anchor(&[other.create()], &Anchoring::default());
    devnet.mine();
    let setup = Setup::new(&devnet);
    setup.cli(&["sync"]).ok();
    devnet.ipfs.set_fault(Fault::Empty);
    devnet.chain().rewind(2);
    setup.cli(&["sync"]).ok();
    setup.cli(&["verify"]).ok();
    setup.cli(&["reindex"]).ok();

    devnet.write(&kept.anchor, &Anchoring::default());
    devnet.mine();
    let node = setup.synced(&devnet);
    assert_eq!(node.resolve(&owner.did()).status, 410);
    assert_has(
        setup.cli(&["files", "prune", "--dry-run"]).ok(),
        "Would remove 3 IPFS blocks",
    );
    assert_has(
        setup.cli(&["files", "prune"]).failure(),
        "in use by another sidelight process",
    );
    let held = |node: &Running| {
        [&kept, &dropped].map(|batch| {
            node.get(&format!(
                "/ipfs/{}?format=raw",
                batch.uri(FileKind::CoreIndex)
            ))
            .status
        })
    };
    assert_eq!(held(&node), [200, 200]);
    node.stop();
    assert_has(setup.cli(&["files", "prune"]).ok(), "Removed 3 IPFS blocks");
    assert_eq!(held(&setup.start()), [200, 404]);
    setup.cli(&["verify"]).ok();
}

/// A data folder from two runs, the second one short, so that most tables have an old file and a
/// new one.
struct Stored {
    world: World,
    setup: Setup,
    everything: Value,
}

impl Stored {
    fn new() -> Stored {
        let mut world = World::after(61, 30);
        let setup = Setup::new(&world.devnet);
        for (run, size) in [(0, 80), (1, 60)] {
            let devnet = &world.devnet;
            devnet.chain().lock(&Devnet::key("locker"), 20, 50_000_000);
            devnet.chain().pay([&[0x6a, 5][..], b"ion:x"].concat(), 0);
            // Its chunk file is large enough for a blob file.
            let owners = (0..size).map(|at| {
                Controller::with(
                    &format!("{run} {at}"),
                    Some("0001"),
                    &Controller::first_patch(&format!("{run} {at}")),
                )
            });
            anchor(
                devnet,
                &owners.map(|owner| owner.create()).collect::<Vec<_>>(),
            );
            (0..3).for_each(|_| world.block());
            world.devnet.anchor(
                &[Controller::new(&format!("late {run}")).create()],
                &withholding(FileKind::Chunk),
            );
            world.devnet.mine();
            setup.cli(&["sync"]).ok();
        }
        let copy = offline(Setup::new(&world.devnet));
        copy_folder(&setup.path("data"), &copy.path("data"));
        Stored {
            everything: copy.start().everything(),
            world,
            setup,
        }
    }

    /// Each table's name with each of its files, the oldest first.
    fn table_files(&self) -> Vec<(String, PathBuf)> {
        let (options, path) = (rocksdb::Options::default(), self.setup.path("data/index"));
        let tables = rocksdb::DB::list_cf(&options, &path).unwrap();
        let store = rocksdb::DB::open_cf_for_read_only(&options, &path, tables, false).unwrap();
        let files = store.live_files().unwrap().into_iter();
        let mut files: Vec<_> = files
            .map(|file| (file.column_family_name, file.name[1..].into()))
            .collect();
        files.sort();
        files
    }

    fn other_files(&self, wanted: impl Fn(&str) -> bool) -> Vec<PathBuf> {
        let names = contents(&self.setup.path("data/index"))
            .into_iter()
            .map(|(path, _)| path.file_name().unwrap().into());
        names
            .filter(|name: &PathBuf| wanted(name.to_str().unwrap()))
            .collect()
    }

    /// Damages a copy, which every command must notice. Returns the copy once it is rebuilt, and
    /// what that cost.
    fn repaired(&self, file: &Path, damage: fn(&Path)) -> (Setup, Option<String>) {
        let setup = offline(Setup::new(&self.world.devnet));
        copy_folder(&self.setup.path("data"), &setup.path("data"));
        damage(&setup.path("data/index").join(file));
        let before = contents(&setup.path("data"));
        for command in [
            &["verify"][..],
            &["archive", "create", "archive"],
            &["export", "--out", "out"],
            &["files", "prune"],
        ] {
            assert_has(setup.cli(command).failure(), "the store is damaged");
        }
        assert_has(
            setup.cli(&["doctor"]).out,
            "FAULT data           the store is damaged",
        );
        assert!(!setup.path("archive").exists() && !setup.path("out").exists());
        let plain = setup.cli(&["reindex"]);
        let cost = (!plain.success).then(|| {
            assert_has(plain.failure(), "sidelight reindex --salvage");
            assert!(contents(&setup.path("data")) == before, "{file:?}");
            setup.cli(&["reindex", "--salvage"]).ok()
        });
        setup.cli(&["verify"]).ok();
        (setup, cost)
    }

    /// Lets a repaired node scan again, and fetch again only if `fetch` says so.
    fn recovers(&self, setup: Setup, fetch: bool) {
        let devnet = &self.world.devnet;
        let empty = devnet.another_source().unwrap();
        empty.set_fault(Fault::Empty);
        let source = if fetch { &devnet.ipfs.url } else { &empty.url };
        let setup = setup
            .with("bitcoin.url", &devnet.ledger_url)
            .with("ipfs.gateways", source);
        assert_eq!(setup.synced(devnet).everything(), self.everything);
    }
}

fn cut(file: &Path) {
    fs::File::options()
        .write(true)
        .open(file)
        .unwrap()
        .set_len(20)
        .unwrap();
}

fn cut_by(file: &Path, bytes: u64) {
    fs::File::options()
        .write(true)
        .open(file)
        .unwrap()
        .set_len(file.metadata().unwrap().len() - bytes)
        .unwrap();
}

fn flip(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    let at = if file.extension().is_some_and(|extension| extension == "sst") {
        10
    } else {
        bytes.len() / 2
    };
    bytes[at] ^= 0x40;
    fs::write(file, bytes).unwrap();
}

fn remove(file: &Path) {
    fs::remove_file(file).unwrap();
}

#[test]
fn damage_to_any_table_is_found_and_costs_only_what_it_must() {
    let stored = Stored::new();
    let files = stored.table_files();
    assert_eq!(files.chunk_by(|a, b| a.0 == b.0).count(), 16);
    for (at, (table, file)) in files.iter().enumerate() {
        let (setup, cost) = stored.repaired(file, [cut, flip, remove][at % 3]);
        let is_source = ["blocks", "evidence", "locks", "files"].contains(&&**table);
        assert_eq!(cost.is_some(), is_source, "{table} {file:?}: {cost:?}");
        if is_source {
            stored.recovers(setup, table == "files");
        } else {
            assert_eq!(setup.start().everything(), stored.everything, "{table}");
        }
    }
}

#[test]
fn salvage_keeps_all_that_the_sound_files_hold() {
    let stored = Stored::new();
    let newest = |wanted: &str| {
        stored
            .table_files()
            .into_iter()
            .rfind(|(table, _)| table == wanted)
            .unwrap()
            .1
    };
    let resolves = |setup: &Setup| {
        let node = setup.start();
        ["0 0", "1 0"].map(|name| {
            node.resolve(
                &Controller::with(name, Some("0001"), &Controller::first_patch(name)).did(),
            )
            .status
        })
    };
    let blobs = stored.other_files(|name| name.ends_with(".blob"));
    for file in [
        newest("files"),
        newest("blocks"),
        newest("evidence"),
        blobs[blobs.len() - 1].clone(),
    ] {
        for damage in [cut, flip, remove] {
            let (setup, cost) = stored.repaired(&file, damage);
            assert_has(cost.as_ref().unwrap(), "The damaged index is kept in");
            assert_eq!(resolves(&setup)[0], 200, "{file:?}: {cost:?}");
            stored.recovers(setup, true);
        }
    }
    for (file, damage) in [
        ("CURRENT".into(), remove as fn(&Path)),
        (
            stored
                .other_files(|name| name.starts_with("MANIFEST"))
                .remove(0),
            cut,
        ),
    ] {
        let (setup, _) = stored.repaired(&file, damage);
        assert_eq!(resolves(&setup), [200, 200], "{file:?}");
        stored.recovers(setup, false);
    }
}

#[test]
fn a_file_that_has_lost_only_its_end_or_its_list_costs_no_block() {
    let stored = Stored::new();
    let (_, newest) = stored
        .table_files()
        .into_iter()
        .rfind(|(table, _)| table == "files")
        .unwrap();
    let manifest = stored
        .other_files(|name| name.starts_with("MANIFEST"))
        .remove(0);
    let damages: [(_, fn(&Path)); 4] = [
        (&newest, |file| cut_by(file, 10)),
        (&manifest, |file| cut_by(file, 60)),
        (&manifest, |file| cut_by(file, 1100)),
        (&manifest, |file| {
            cut_by(file, 1100);
            // As in the folder of an older release.
            remove(&file.with_file_name("witness.json"));
        }),
    ];
    for (file, damage) in damages {
        let (setup, cost) = stored.repaired(file, damage);
        assert!(cost.is_some(), "{file:?}");
        assert_eq!(setup.start().everything(), stored.everything, "{file:?}");
    }
}

#[test]
fn a_salvage_that_lost_the_scan_keeps_every_file_from_being_pruned() {
    let stored = Stored::new();
    let setup = offline(Setup::new(&stored.world.devnet));
    copy_folder(&stored.setup.path("data"), &setup.path("data"));
    for (_, file) in stored
        .table_files()
        .into_iter()
        .filter(|(table, _)| ["default", "blocks"].contains(&&**table))
    {
        remove(&setup.path("data/index").join(file));
    }
    assert_has(
        setup.cli(&["reindex"]).failure(),
        "the scan from block 1 on",
    );
    for command in [&["reindex", "--salvage"][..], &["reindex"]] {
        setup.cli(command).ok();
        assert_has(
            setup.cli(&["files", "prune"]).failure(),
            "run `sidelight sync` first",
        );
    }
    stored.recovers(setup, false);
}

#[test]
fn a_node_never_starts_over_the_remains_of_a_store() {
    let world = World::after(62, 20);
    let (original, killed) = (Setup::new(&world.devnet), Setup::new(&world.devnet));
    let node = original.synced(&world.devnet);
    // Twice, so that one of the node's notes of what is on the disk began after the sync.
    for _ in 0..2 {
        let witness = || fs::read(original.path("data/index/witness.json")).unwrap();
        let before = witness();
        created(&world.devnet, &format!("{before:?}"));
        node.catch_up(&world.devnet);
        until("a checkpoint", || witness() != before);
    }
    let everything = node.everything();
    drop(node);
    let files = contents(&original.path("data/index"))
        .into_iter()
        .map(|(path, _)| path.file_name().unwrap().to_owned());
    let files: Vec<String> = files.map(|name| name.into_string().unwrap()).collect();
    let damages: [(_, fn(&Path)); 5] = [
        ("CURRENT", remove),
        ("MANIFEST", |file| cut_by(file, 60)),
        (".log", remove),
        (".log", |file| cut_by(file, 5000)),
        (".log", flip),
    ];
    for (name, damage) in damages {
        _ = fs::remove_dir_all(killed.path("data"));
        copy_folder(&original.path("data"), &killed.path("data"));
        damage(
            &killed
                .path("data/index")
                .join(files.iter().find(|file| file.contains(name)).unwrap()),
        );
        let before = contents(&killed.path("data"));
        for command in [
            &["sync"][..],
            &["status"],
            &["verify"],
            &["archive", "create", "archive"],
            &["reindex"],
        ] {
            assert_has(killed.cli(command).failure(), "the store is damaged");
        }
        assert!(contents(&killed.path("data")) == before, "{name}");
        killed.cli(&["reindex", "--salvage"]).ok();
        assert_eq!(
            killed.synced(&world.devnet).everything(),
            everything,
            "{name}"
        );
    }
}

#[test]
fn a_lost_label_is_not_taken_for_a_new_folder() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    setup.cli(&["sync"]).ok();
    for damage in [cut, remove] {
        damage(&setup.path("data/sidelight.json"));
        assert_has(
            setup.cli(&["doctor"]).out,
            "sidelight.json is gone or unreadable",
        );
    }
    setup.cli(&["sync"]).ok();
    setup.cli(&["verify"]).ok();
}
