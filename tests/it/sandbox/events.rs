//! The event stream.

use serde_json::Value;

use super::requests::{access, connected, text};

#[tokio::test]
async fn the_event_stream_starts_at_once_and_closes_with_its_reader() {
    let (s, token) = connected(&[]).await;
    let url = format!("{}/sse/notifications/message-update?interval_ms=600000", s.api_url);
    let mut stream = s.http.get(url).bearer_auth(access(&s, &token, "").await).send().await.unwrap();
    assert!(String::from_utf8_lossy(&stream.chunk().await.unwrap().unwrap()).contains(&s.users[0].sub));
    assert_eq!(s.count("open_streams").await, 1);
    drop(stream);
    s.wait_for_count("open_streams", |open| open == 0).await;
}

#[tokio::test]
async fn an_event_has_the_documented_fields() {
    let (s, token) = connected(&[]).await;
    let url = format!("{}/sse/notifications/message-update?count=1", s.api_url);
    let stream = s.http.get(url).bearer_auth(access(&s, &token, "").await).send().await.unwrap();
    let stream = stream.text().await.unwrap();
    let event: Value = serde_json::from_str(stream.split_once("data: ").unwrap().1).unwrap();
    assert_eq!((text(&event["uuid"]).len(), text(&event["eventType"])), (36, "MESSAGE_UPDATE"));
    assert!(serde_json::from_str::<Value>(text(&event["payload"])).unwrap().is_object());
    assert!(event["eventTime"].as_i64().unwrap().abs_diff(event["sent_ms"].as_i64().unwrap()) < 60_000);
}
