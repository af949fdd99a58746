//! Import files as spreadsheets, databases and editors save them, judged by what reaches the admin API.

use std::sync::{Arc, Mutex};

use axum::Json;
use reqwest::StatusCode;
use serde_json::{Value, json};

use super::{column, json_of, saved_forms};
use crate::harness::Setup;

const CSV: &str = "name,refresh_token,employer_id\nMüller,rXZSMNyYQHQ,0013ef99\nB,-qE_nKXUng4,6d2f0222\n\
    Müller,rXZSMNyYQHQ,77aa\n";
const JSON_LINES: &str = "{\"refresh_token\":\"rXZSMNyYQHQ\",\"employers\":[\"0013ef99\",\"77aa\"]}\n\
    {\"refresh_token\":\"-qE_nKXUng4\",\"employer_id\":\"6d2f0222\"}\n";

/// The imports that `file` causes, as an admin listener that refuses them all sees them.
async fn requests_of(file: &[u8]) -> Value {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = seen.clone();
    let refuse = async move |Json(body): Json<Value>| {
        record.lock().unwrap().push(json!([body["refresh_token"], body["employers"]]));
        (StatusCode::UNPROCESSABLE_ENTITY, Json(json!({"code": "import_refused", "detail": "No."})))
    };
    let app = axum::Router::new().route("/v1/grants", axum::routing::post(refuse).get(async || ()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let setup = Setup::bare().set("listen.admin", listener.local_addr().unwrap()).set("admin.token", "token");
    let server = tokio::spawn(axum::serve(listener, app).into_future());
    let output = setup.run_with_input(&["grants", "import", "--json", "--parallel", "1"], file).await;
    server.abort();
    assert!(column(&json_of(&output, 1), "result").iter().all(|result| result == "refused"), "{output:?}");
    json!(*seen.lock().unwrap())
}

#[tokio::test]
async fn every_saved_form_gives_the_clean_files_requests() {
    let clean = json!([["rXZSMNyYQHQ", ["0013ef99", "77aa"]], ["-qE_nKXUng4", ["6d2f0222"]]]);
    let mut files = vec![
        ("plain CSV", CSV.into()),
        ("tabs", CSV.replace(',', "\t").into()),
        ("Windows-1252", CSV.chars().map(|c| c as u8).collect()),
        ("two files joined", format!("{CSV}\u{feff}{CSV}").into()),
        ("pasted with a fence", format!("```json\n{JSON_LINES}```\n").into()),
        ("a spreadsheet", include_bytes!("fixtures/spreadsheet.csv").into()),
        ("psql", include_bytes!("fixtures/psql.txt").into()),
        ("mysql", include_bytes!("fixtures/mysql.txt").into()),
        ("a JSON array", include_bytes!("fixtures/array.json").into()),
    ];
    files.extend([CSV, JSON_LINES].into_iter().flat_map(saved_forms));
    for (form, file) in files {
        assert_eq!(requests_of(&file).await, clean, "{form}");
    }
    for (form, file) in saved_forms("rXZSMNyYQHQ\n") {
        assert_eq!(requests_of(&file).await, json!([["rXZSMNyYQHQ", null]]), "{form}");
    }
}

#[tokio::test]
async fn results_carry_the_line_that_an_editor_shows() {
    for (file, code, lines) in [
        (include_str!("fixtures/spreadsheet.csv"), 0, &["6", "8", "11"][..]),
        (include_str!("fixtures/array.json"), 0, &["2", "6"]),
        ("\r\ntoken,x\r\n\r\n\r\na,1\r\n\r\nb,2", 0, &["5", "7"]),
        ("{\"token\":\"a\"}\n\n{\"token\":\n{\"token\":\"b\"}", 1, &["1", "3", "4"]),
    ] {
        let output = Setup::bare().run_with_input(&["grants", "import", "--dry-run", "--json"], file).await;
        assert_eq!(column(&json_of(&output, code), "line"), lines, "{file}");
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_read_is_refused_whole_with_its_cause_and_without_its_content() {
    let cases: [(&[u8], &[&str], &str); 12] = [
        (b"", &[], "no refresh token"),
        (b"refresh_token,employer\n", &[], "no refresh token"),
        (b"PK\x03\x04s3cret", &[], "save the sheet as CSV"),
        (b"\xff\xfe\0\0s\0\0\0", &[], "UTF-32"),
        (b"s3cret,13ef99\n", &[], "no header"),
        (b"token,note\ns3cret,\"open\nb,c\n", &[], "line 2 is never closed"),
        (b"token,Token\ns3cret,b\n", &[], "two columns"),
        (b"token\ns3cret\n", &["--token-column", "other"], "--token-column"),
        (b"token\ns3cret\n", &["--employer-column", "other"], "--employer-column"),
        (b"{\"s3cret\": \"s3cret\"}\n", &[], "refresh_token field"),
        (b"[\n{\"token\": s3cret}\n]", &[], "line 2 is not valid JSON"),
        (b"[{\"token\": \"s3cret\"},", &[], "cut short"),
    ];
    for (file, flags, cause) in cases {
        let output =
            Setup::bare().run_with_input(&[&["grants", "import", "--dry-run"], flags].concat(), file).await;
        assert!(!output.failure(2, &["standard input", cause]).contains("s3cret"));
    }
}
