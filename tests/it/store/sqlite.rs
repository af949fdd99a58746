//! What is particular to SQLite.

use std::io::Write;

use super::{strict_world, until_problem};
use crate::harness::postgres::STORE_KEY;
use crate::harness::{Broker, Sandbox, Setup, until};

#[tokio::test]
async fn a_urls_parameters_are_not_part_of_the_files_name_unless_that_file_exists() {
    let on = |setup: &Setup, url: &str| setup.clone().set("store.url", url).set("store.key", STORE_KEY);
    let mut world = strict_world(1, |setup| on(&setup, "sqlite:q.db?mode=rwc&cache=shared")).await;
    assert!(world.broker.log().contains("parameter cache"));
    world.broker.stop().await;
    let setup = &world.setup;
    on(setup, "sqlite:q.db?mode=ro").run(&["check"]).await.failure(2, &["store.url", "mode"]);
    on(setup, "sqlite:missing.db?mode=rw").run(&["check"]).await.failure(2, &["does not exist"]);

    std::fs::rename(setup.path("q.db"), setup.path("q.db?mode=rwc")).unwrap();
    on(setup, "sqlite:q.db?mode=rwc").start().await.call(world.employer(0)).await.expect(200);
    assert!(!setup.path("q.db").exists());
}

#[tokio::test]
async fn a_file_that_is_moved_away_is_an_outage_and_no_second_store_is_made() {
    let world = strict_world(1, Setup::on_sqlite).await;
    let (file, aside) = (world.setup.path("state/store.db"), world.setup.path("aside"));
    std::fs::rename(&file, &aside).unwrap();
    assert!(
        world.call(0).await.expect_error(503, "token_unavailable").contains("moved, deleted or replaced")
    );
    until_problem(&world.broker, Some("other_store")).await;
    assert_eq!((file.exists(), world.exchanges().await), (false, 0));
    std::fs::rename(aside, file).unwrap();
    until("it serves again", async || world.call(0).await.status == 200).await;
}

#[tokio::test]
async fn a_log_that_is_deleted_under_a_running_broker_loses_no_grant() {
    for ends in [&["wal", "shm"][..], &["wal"], &["shm"]] {
        let mut world = strict_world(2, Setup::on_sqlite).await;
        for end in ends {
            std::fs::remove_file(world.setup.path(&format!("state/store.db-{end}"))).unwrap();
        }
        until("it serves", async || world.call(0).await.status == 200).await;
        until("it is logged", async || world.broker.log().contains("-shm file is gone")).await;
        world.kill_and_restart().await;
        world.call(1).await.expect_employer(world.employer(1));
        world.assert_grant_is_whole().await;
    }
}

#[tokio::test]
async fn a_write_lock_that_another_program_keeps_is_reported_soon_after_a_failed_write() {
    let world = strict_world(1, Setup::on_sqlite).await;
    let other = rusqlite::Connection::open(world.setup.path("state/store.db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    let locked = std::time::Instant::now();
    world.call(0).await.expect(503);
    until_problem(&world.broker, Some("write_failed")).await;
    // The idle check would come after 24 s at the earliest, and take 5 s.
    assert!(locked.elapsed().as_secs() < 24);
    drop(other);
    until_problem(&world.broker, None).await;
}

/// The command, in mount and process namespaces of its own in which `mount` has run. `$0` is the folder.
fn after_mounting(setup: &Setup, mount: &str, args: &[&str]) -> tokio::process::Command {
    let (folder, script) =
        (setup.path("state"), format!("PATH=/usr/bin:/bin:/usr/sbin; {mount}; exec \"$@\""));
    std::fs::create_dir_all(&folder).unwrap();
    let unshare = [
        "/usr/bin/unshare",
        "--map-root-user",
        "--mount",
        "--pid",
        "--kill-child",
        "/bin/sh",
        "-ec",
        &script,
    ];
    let words: Vec<&str> = unshare
        .into_iter()
        .filter(|word| *word != "--map-root-user" || !rustix::process::geteuid().is_root())
        .collect();
    setup.command_through(&[&words[..], &[folder.to_str().unwrap()]].concat(), args)
}

#[tokio::test]
#[ignore = "needs a mount namespace"]
async fn a_full_disk_is_reported_and_loses_no_grant() {
    let sandbox = Sandbox::start_with(&["--rotation=revoke_on_reuse"]).await;
    let setup = Setup::new(&sandbox).on_sqlite().set("admin.token", "the-admin-token");
    let small = "mount -t tmpfs -o size=4m tmpfs \"$0\"";
    let doctor = after_mounting(&setup, small, &["doctor"]).output().await.unwrap();
    assert!(String::from_utf8_lossy(&doctor.stdout).contains("FAIL  space"), "{doctor:?}");

    setup.write("state/admin.token", "the-admin-token");
    let broker = Broker::spawn(setup.clone(), after_mounting(&setup, small, &["serve"])).ready().await;
    let (user, filler) =
        (&sandbox.users[0], format!("/proc/{}/root{}", broker.pid(), setup.path("state/filler").display()));
    broker.import(&sandbox.mint(user).await).await;
    assert!(std::fs::File::create(&filler).unwrap().write_all(&vec![1; 4 << 20]).is_err());
    let employer = &user.employers[0].id;
    assert!(broker.call(employer).await.expect_error(503, "token_unavailable").contains("no space"));
    until_problem(&broker, Some("full")).await;
    std::fs::remove_file(filler).unwrap();
    until_problem(&broker, None).await;
    broker.call(employer).await.expect_employer(employer);
}

#[tokio::test]
#[ignore = "needs bindfs and a mount namespace"]
async fn a_file_system_whose_locks_cannot_be_trusted_gets_a_warning() {
    let setup = Setup::bare().set("apps.default.client_id", "unused");
    let output = after_mounting(&setup, "bindfs \"$0\" \"$0\"", &["check"]).output().await.unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stderr).contains("(FUSE)"),
        "{output:?}"
    );
    assert_eq!(setup.run(&["check"]).await.stderr, "");
}
