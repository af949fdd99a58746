//! Faults, and how the record shows them.

use serde_json::{Value, json};

use super::requests::{connected, refresh, send, text};

#[tokio::test]
async fn a_dropped_connection_rotates_only_if_it_drops_after_processing() {
    for version in ["--plain-auth", "--http1-only"] {
        let (s, token) = connected(&["--rotation", "expire_old", version]).await;
        for (phase, rotations) in [("before", 0), ("after", 1)] {
            s.fault(json!({ "on": "token", "times": 1, "drop": phase })).await;
            assert!(!refresh(&s, &token, "").send().await.unwrap_err().is_timeout());
            let last = s.exchanges().await.pop().unwrap();
            assert_eq!((&last["reply_dropped"], &last["answered_ms"]), (&json!(true), &Value::Null));
            assert_eq!(s.count("rotations").await, rotations);
        }
        s.wait_for_count("exchanges_in_flight", |count| count == 0).await;
    }
}

#[tokio::test]
async fn hung_exchanges_count_as_concurrent_until_released_or_abandoned() {
    let (s, token) = connected(&["--http1-only"]).await;
    s.fault(json!({ "on": "token", "hang": "before" })).await;
    let [leaves, stays] = [(); 2].map(|()| tokio::spawn(send(refresh(&s, &token, ""))));
    s.wait_for_count("peak_concurrent_per_grant", |peak| peak == 2).await;
    leaves.abort();
    s.wait_for_count("exchanges_by_outcome/abandoned", |count| count == 1).await;
    s.release().await;
    assert_eq!(stays.await.unwrap().0, 200);
}

#[tokio::test]
async fn faults_hit_only_what_they_match_as_often_as_asked() {
    let (s, token) = connected(&["--rotation", "revoke_on_reuse"]).await;
    let employer = &s.users[0].employers[0].id;
    s.fault(json!({ "on": "token", "employer": employer, "times": 2, "respond": { "status": 503 } })).await;
    s.fault(
        json!({ "on": "token", "set": { "expires_in": "9" }, "remove": ["refresh_token"], "pad_bytes": 99 }),
    )
    .await;
    for (employer, status) in [(employer.as_str(), 503), ("", 200), (employer, 503), (employer, 200)] {
        assert_eq!(send(refresh(&s, &token, employer)).await.0, status);
    }
    let (_, reply) = send(refresh(&s, &token, "")).await;
    assert_eq!((text(&reply["expires_in"]), reply.get("refresh_token")), ("9", None));
    assert_eq!((text(&reply["padding"]).len(), s.count("rotations").await), (99, 0));
    let secrets = s.secrets().await;
    for secret in [&token, text(&reply["access_token"]), text(&reply["id_token"])] {
        assert!(secrets.iter().any(|known| known == secret));
    }
}
