//! `demo`, as a new user meets it.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::harness::{PATIENCE, Reply, client};

/// The request that a printed curl line makes.
fn request_of(line: &str) -> reqwest::RequestBuilder {
    let parts: Vec<&str> = line.split('\'').collect();
    let url = parts[0].split(' ').find(|word| word.starts_with("http://127.0.0.1:")).unwrap();
    let method = if line.contains(" -d ") { reqwest::Method::POST } else { reqwest::Method::GET };
    parts.chunks_exact(2).fold(client().build().unwrap().request(method, url), |request, pair| {
        match pair[1].split_once(": ").filter(|_| pair[0].ends_with("-H ")) {
            Some((name, value)) => request.header(name, value),
            None => request.body(pair[1].to_owned()),
        }
    })
}

#[tokio::test]
async fn the_printed_lines_work_and_nothing_is_left_behind() {
    let (temp, program) = (tempfile::tempdir().unwrap(), env!("CARGO_BIN_EXE_indeed-broker"));
    let mut demo = Command::new(program);
    demo.args(["demo", "--any-port"]).env_clear().env("TMPDIR", temp.path()).env("HOME", temp.path());
    let mut demo = demo
        .env("INDEED_CLIENT_ID", "must-be-ignored")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let (mut lines, mut printed) =
        (BufReader::new(demo.stdout.take().unwrap()).lines(), Vec::<String>::new());
    while !printed.last().is_some_and(|line| line.starts_with("Ctrl-C")) {
        printed.push(
            tokio::time::timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().unwrap().trim().into(),
        );
    }

    let mut served = 0;
    for line in printed.iter().filter(|line| line.starts_with("curl ")) {
        let reply = Reply::of(request_of(line)).await.expect(200);
        assert!(!reply.text().contains(r#""errors":[{"#), "{line}");
        served += reply
            .header("sandbox-employer")
            .is_some_and(|employer| !employer.is_empty() && line.contains(employer)) as u32;
    }
    assert_eq!(served, 2, "one call by header and one by path");

    let link = printed.iter().find(|line| line.contains("/connect/")).unwrap();
    let http = client().build().unwrap();
    let opened = Reply::of(http.get(link)).await.expect(303);
    let cookie = opened.header("set-cookie").unwrap().split(';').next().unwrap();
    let authorize = opened.header("location").unwrap();
    assert!(Reply::of(http.get(authorize)).await.expect(200).text().contains("Simulated"));
    let answers = [
        ("user", "hiring-manager@example.com"),
        ("decision", "allow"),
        ("scope", "offline_access"),
        ("scope", "email"),
    ];
    let mut page = Reply::of(http.post(authorize).form(&answers)).await;
    while let Some(next) = page.header("location") {
        page = Reply::of(http.get(next).header("cookie", cookie)).await;
    }
    assert!(page.expect(200).text().contains("Connected · Demo ATS"));

    let list = printed.iter().find(|line| line.ends_with("grants list")).unwrap();
    let output = Command::new(program).args(list.split(' ').skip(1)).env_clear().output().await.unwrap();
    for user in ["recruiter@example.com", "hiring-manager@example.com"] {
        assert!(String::from_utf8_lossy(&output.stdout).contains(user), "{output:?}");
    }

    kill_process(Pid::from_raw(demo.id().unwrap() as i32).unwrap(), Signal::INT).unwrap();
    assert!(demo.wait().await.unwrap().success());
    assert_eq!(std::fs::read_dir(temp.path()).unwrap().count(), 0);
}
