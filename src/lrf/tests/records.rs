use super::*;

const WESTS_TOKEN: &str = "Authorization: Bearer the-token-of-the-west\r\n";
const EASTS_TOKEN: &str = "Authorization: Bearer the-token-of-the-east\r\n";
const HOME: &str = "48.25 16.25";

fn pools(more: &str) -> String {
    format!(
        "{FILES}{more}\n[[lrf.psap]]\nuri = '{WEST}'\nkeys = ['+12125550100..+12125550101']\n\
         token = 'the-token-of-the-west'\n[[lrf.psap]]\nuri = '{EAST}'\nkeys = ['+12125550200']\n\
         token = 'the-token-of-the-east'\nnetworks = ['127.0.0.0/8']"
    )
}

impl Rig {
    fn key(&self, call: &str) -> Option<String> {
        self.route(call, &from(HOME)).routes[0].key.clone()
    }

    fn by_key(&self, token: &str, key: &str, time: &str) -> String {
        let device = format!("<device xmlns='{}'><uri>{key}</uri></device>", xml::IDENTITY);
        let request = format!(
            "<locationRequest xmlns='{}' responseTime='{time}'>{device}</locationRequest>",
            xml::HELD
        );
        self.http("POST /held", token, &request)
    }

    fn by_reference(&self, answer: &Answer) -> String {
        let reference = answer.reference.as_ref().unwrap();
        self.http(&format!("GET {}", &reference[reference.find("/held").unwrap()..]), "", "")
    }
}

#[test]
fn a_call_keeps_its_key_and_an_empty_pool_costs_only_the_key() {
    let rig = Rig::new(&pools(""));
    let key = |last| Some(format!("tel:+1212555010{last}"));
    assert_eq!([rig.key("a"), rig.key("a")], [key(0), key(0)]);
    rig.lrf.release(b"a");
    rig.lrf.release(b"a");
    assert_eq!([rig.key("b"), rig.key("c"), rig.key("d")], [key(1), key(0), None]);
    assert_eq!((uris(&rig.route("d", &from(HOME))), rig.troubles(Trouble::PoolEmpty)), (vec![WEST], 1));
}

#[test]
fn only_the_psap_that_has_a_key_can_use_it_and_only_during_the_call() {
    let rig = Rig::new(&pools(""));
    let answer = rig.route("a", &from(HOME));
    for response in [rig.by_key(WESTS_TOKEN, "tel:212-555-0100", ""), rig.by_reference(&answer)] {
        let first_line = response.split_once("\r\n\r\n").unwrap().1.lines().next().unwrap();
        assert!(first_line.contains(HOME) && first_line.contains("<contact>tel:+43155501<"), "{response}");
    }
    assert!(rig.by_key(EASTS_TOKEN, "tel:+12125550100", "").contains("locationUnknown"));
    for token in ["", "Authorization: Bearer the-token-of-the-\r\n"] {
        assert!(rig.by_key(token, "tel:+12125550100", "").starts_with("HTTP/1.1 403"));
    }
    rig.lrf.release(b"a");
    assert!(rig.by_key(WESTS_TOKEN, "tel:+12125550100", "").contains("locationUnknown"));
    assert!(rig.by_reference(&answer).starts_with("HTTP/1.1 404"));
}

#[test]
fn a_psap_gets_the_first_location_or_an_update_as_it_asks() {
    let (url, _) = server(vec![presence(&point("48.4 16.4"))]);
    let rig = Rig::new(&pools(&format!("lis = '{url}'\ntimeout_ms = 5000")));
    let key = rig.key("a").unwrap();
    rig.lrf.update(b"a", &Parser::new().parse(from("48.3 16.3").as_bytes()).unwrap());
    // For the last of these the location server is gone.
    for (time, pos) in [
        ("", "48.3 16.3"),
        ("emergencyDispatch", "48.4 16.4"),
        ("emergencyRouting", HOME),
        ("900", "48.4 16.4"),
    ] {
        assert!(rig.by_key(WESTS_TOKEN, &key, time).contains(pos), "{time}");
    }
}

#[test]
fn keys_and_records_survive_a_restart_and_a_reload() {
    let rig = Rig::new(&pools(""));
    let (answer, _) = (rig.route("a", &from(HOME)), rig.key("ended"));
    rig.lrf.release(b"ended");
    let rig = rig.restart(&pools(""));
    lock(&rig.lrf.core.calls).configure(&configuration(&pools("")).lrf.unwrap());
    assert_eq!(rig.route("a", &invite("", "")), answer);
    assert!(rig.by_reference(&answer).contains(HOME));
    assert_eq!([rig.key("b"), rig.key("c")], [Some("tel:+12125550101".into()), None]);
}

#[test]
fn the_guard_timer_frees_a_key_that_nobody_released() {
    let rig = Rig::new(&pools("guard_seconds = 1"));
    let answer = rig.route("a", &from(HOME));
    wait_until(|| rig.troubles(Trouble::GuardTimer) == 1);
    assert!(rig.by_reference(&answer).starts_with("HTTP/1.1 404"));
    assert_eq!(lock(&rig.lrf.core.calls).pools.levels().next(), Some((WEST, 2)));
}

#[test]
fn the_psap_that_answers_frees_the_keys_of_the_others() {
    let rig = Rig::new(&pools(""));
    assert!(rig.route("a", &from("48.5 17")).routes.iter().all(|route| route.key.is_some()));
    rig.lrf.answered(b"a", EAST);
    assert_eq!(lock(&rig.lrf.core.calls).pools.levels().collect::<Vec<_>>(), [(WEST, 2), (EAST, 0)]);
    assert!(rig.by_key(EASTS_TOKEN, "tel:+12125550200", "").contains("48.5 17"));
}

#[test]
fn a_private_call_and_one_that_ends_while_it_waits_get_no_key() {
    let (url, port) = silent_server();
    let rig = Rig::new(&pools(&format!("lis = '{url}'\ntimeout_ms = 10000")));
    let private = rig.ask("a", &from(HOME), true).unwrap();
    let later = rig.ask("b", &invite(&format!("{ASSERTED}{EASTERN_CELL}"), ""), false).unwrap_err();
    rig.lrf.release(b"b");
    drop(port);
    for answer in [private, later.recv_timeout(PATIENCE).unwrap()] {
        assert_eq!((&answer.routes[0].key, &answer.reference), (&None, &None));
    }
    assert_eq!(lock(&rig.lrf.core.calls).count(), 1);
}

#[test]
fn the_default_psap_can_fetch_a_location_that_is_in_no_boundary() {
    let rig = Rig::new(FILES);
    let answer = rig.route("a", &from("1.5 2.5"));
    assert!(answer.routes.is_empty() && rig.by_reference(&answer).contains("1.5 2.5"));
}

#[test]
fn a_second_caller_with_the_same_call_id_gets_its_own_psap_and_nothing_of_the_first() {
    let rig = Rig::new(&pools(""));
    let (first, other) = (rig.route("a", &from(HOME)), from("48.5 17.5").replace("other@", "third@"));
    let second = rig.route("a", &other);
    assert_eq!((uris(&second), &second.routes[0].key, &second.reference), (vec![EAST], &None, &None));
    rig.lrf.update(b"a", &Parser::new().parse(other.as_bytes()).unwrap());
    assert!(rig.by_reference(&first).contains(HOME));
}
