//! Settings, secret and key files as people save them.

use super::saved_forms;
use crate::harness::{Sandbox, Setup, World};

const SETTINGS: &str = "# Café\n[listen]\nproxy = \"127.0.0.1:7000\"\n[apps.default]\nclient_id = \"id\"\n\
    scopes = [\n\"email\",\n]\n";
const KEYS: &str = "# newest first\nMDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=\n\
    ZmVkY2JhOTg3NjU0MzIxMGZlZGNiYTk4NzY1NDMyMTA=\n";

#[tokio::test]
async fn a_settings_file_reads_the_same_in_every_saved_form() {
    let setup = Setup::bare();
    let check = async |content: Vec<u8>| {
        setup.run(&["check", "--config", setup.write("saved.toml", content).to_str().unwrap()]).await
    };
    let clean = check(SETTINGS.into()).await.success();
    assert!(clean.contains("127.0.0.1:7000") && clean.contains("scopes: email\n"), "{clean}");
    for (form, content) in saved_forms(SETTINGS) {
        assert_eq!(check(content).await.success(), clean, "{form}");
    }
    check(SETTINGS.chars().map(|c| c as u8).collect()).await.failure(2, &["saved.toml", "line 1", "UTF-8"]);
    check(SETTINGS.replace("\"id\"", "“id”").into()).await.failure(2, &["line 5", "curly quotes"]);
}

#[tokio::test]
async fn secret_key_and_certificate_files_work_in_every_saved_form() {
    let with_keys = |setup: Setup| setup.secret_file("store.key", "keys", KEYS);
    let mut world = World::start_with(&[], 1, with_keys).await;
    world.broker.stop().await;
    let secret = format!("{}\n", world.sandbox.clients.confidential.secret.as_ref().unwrap());
    let roots = std::fs::read_to_string(&world.sandbox.ca_file).unwrap();
    let [secrets, keys, roots] = [secret.as_str(), KEYS, &roots].map(saved_forms);
    for (((form, secret), (_, keys)), (_, roots)) in secrets.into_iter().zip(keys).zip(roots) {
        let setup = world.setup.clone().secret_file("apps.default.client_secret", "secret", secret);
        let setup = setup.secret_file("store.key", "keys", keys).secret_file("indeed.ca", "roots.pem", roots);
        let broker = setup.start().await;
        let refreshed = setup.run(&["grants", "refresh", &world.grant_id]).await;
        assert_eq!(refreshed.code, Some(0), "{form}: {refreshed:?}");
        drop(broker);
    }
    assert_eq!(world.sandbox.count("exchanges_by_outcome/ok").await, saved_forms("").len() as u64);
}

#[tokio::test]
async fn an_unusable_secret_file_is_named_with_its_fault_and_never_quoted() {
    let sandbox = Sandbox::start().await;
    let cases: [(&str, &[u8], &str); 4] = [
        ("apps.default.client_secret", b"\xef\xbb\xbf \r\n", "is empty"),
        ("apps.default.client_secret", b"s3cret\ns3cret\n", "single line"),
        ("apps.default.client_secret", b"s3cret\xa0\n", "not UTF-8"),
        ("store.key", b"# keys\r\ns3cret\r\n", "line 2"),
    ];
    for (setting, content, fault) in cases {
        let output = Setup::new(&sandbox).secret_file(setting, "the-file", content).run(&["check"]).await;
        assert!(!output.failure(2, &["the-file", fault]).contains("s3cret"));
    }
}
