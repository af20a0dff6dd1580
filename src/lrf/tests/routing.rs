use super::*;

fn mapping(uri: &str, expires: &str) -> String {
    let ring = "<exterior><LinearRing><posList>0 0 0 2 2 2 2 0 0 0</posList></LinearRing></exterior>";
    format!(
        "<findServiceResponse xmlns='{}'><mapping expires='{expires}' source='a' sourceId='b'><serviceBoundary>\
         <Polygon xmlns='{}'>{ring}</Polygon></serviceBoundary><uri>{uri}</uri></mapping></findServiceResponse>",
        xml::LOST,
        xml::GML
    )
}

#[test]
fn policy_chooses_between_the_callers_location_and_its_cell() {
    let (permitted, western) = (&*format!("{PERMITTED}{EASTERN_CELL}"), &*presence(&point("48.25 16.25")));
    for (keys, headers, pidf, expected) in [
        ("", permitted, western, (WEST, "pidf", true)),
        ("mismatch_km = 200", permitted, western, (WEST, "pidf", false)),
        ("mismatch_winner = 'cell'", permitted, western, (EAST, "cell", true)),
        ("", EASTERN_CELL, western, (EAST, "cell", true)),
        ("require_permission = false", EASTERN_CELL, western, (WEST, "pidf", true)),
        ("", permitted, &presence(&point("0 0")), (EAST, "cell", true)),
        ("", permitted, &western[..99], (EAST, "cell", false)),
        ("", permitted, &"<a>".repeat(20_000), (EAST, "cell", false)),
    ] {
        let answer = Rig::new(&format!("{FILES}{keys}")).ask("a", &invite(headers, pidf), false).unwrap();
        assert_eq!((uris(&answer)[0], answer.source, answer.mismatch), expected, "{keys} {headers}");
    }
}

#[test]
fn the_networks_cell_counts_before_the_phones_and_no_location_is_no_error() {
    let rig = Rig::new(FILES);
    let provided = "P-Access-Network-Info: 3GPP-GERAN;cgi-3gpp=0010100A11234;network-provided\r\n";
    assert_eq!(uris(&rig.route("a", &invite(&format!("{EASTERN_CELL}{provided}"), ""))), [WEST]);
    assert_eq!(Answer { reference: None, ..rig.route("b", &invite("", "")) }, Answer::default());
}

#[test]
fn alternates_follow_their_psap_and_the_last_routing_option_ends_the_list() {
    let rig = Rig::new(&format!(
        "{FILES}[[lrf.psap]]\nuri = '{WEST}'\nalternates = ['sip:spare@a']\nlast_resort = '+43155509'\nmax_calls = 7"
    ));
    let answer = rig.route("a", &from("48.5 17"));
    assert_eq!(uris(&answer), [WEST, "sip:spare@a", EAST, "tel:+43155509"]);
    assert!(answer.routes[0].max_calls == Some(7) && answer.routes[3].last_resort);
}

#[test]
fn a_lost_mapping_is_kept_for_its_boundary_and_a_stale_one_beats_none() {
    for (expires, is_fresh, is_kept) in [
        ("2999-01-01T00:00:00Z", true, true),
        ("2007-01-01T00:00:00Z", false, true),
        ("NO-CACHE", false, false),
    ] {
        let (url, _) = server(vec![mapping("sip:far@a", expires)]);
        let rig = Rig::new(&format!("{FILES}lost = ['{url}']\ntimeout_ms = 10000"));
        assert_eq!(uris(&rig.route("a", &from("1 1"))), ["sip:far@a"]);
        assert_eq!(rig.ask("b", &from("1.5 0.5"), false).is_ok(), is_fresh);
        assert_eq!(uris(&rig.route("c", &from("0.5 0.5"))) == ["sip:far@a"], is_kept);
        assert_eq!(uris(&rig.route("d", &from("3 3"))), [""; 0]);
    }
}

#[test]
fn a_lost_server_that_talks_nonsense_gives_way_to_the_next() {
    let redirect = format!("<redirect xmlns='{}' target='a'/>", xml::LOST);
    for nonsense in ["<a>".repeat(1000), " ".repeat(3 << 20), redirect, mapping("sip:a>b", "NO-CACHE")] {
        let ((first, _), (second, _)) =
            (server(vec![nonsense]), server(vec![mapping("sip:far@a", "NO-CACHE")]));
        let rig = Rig::new(&format!("lost = ['{first}', '{second}']\ntimeout_ms = 10000"));
        assert_eq!(uris(&rig.route("a", &from("1 1"))), ["sip:far@a"]);
    }
}

#[test]
fn silent_servers_leave_the_call_to_its_cell_however_many_wait() {
    let (url, _port) = silent_server();
    let rig = Rig::new(&format!("{FILES}lost = ['{url}']\nlis = '{url}'\ntimeout_ms = 100"));
    let request = invite(&format!("{PERMITTED}{ASSERTED}{EASTERN_CELL}"), &presence(&point("1 1")));
    assert_eq!(uris(&rig.ask("a", &request, false).unwrap_err().recv_timeout(PATIENCE).unwrap()), [EAST]);
    let _all = rig.lrf.turns.try_acquire_many(MOST_WAITING as u32).unwrap();
    assert_eq!(uris(&rig.ask("b", &request, false).unwrap()), [EAST]);
    assert_eq!(rig.troubles(Trouble::Busy), 1);
}

#[test]
fn the_location_server_is_asked_only_for_an_identity_that_the_network_asserts() {
    let (url, asked) = server(vec![presence(&point("48.25 16.25"))]);
    let rig = Rig::new(&format!("{FILES}lis = '{url}'\ntimeout_ms = 10000"));
    assert_eq!(rig.ask("a", &invite(EASTERN_CELL, ""), false).unwrap().source, "cell");
    let answer = rig.route("b", &invite(&format!("{ASSERTED}{EASTERN_CELL}"), ""));
    assert_eq!((uris(&answer), answer.source), (vec![WEST], "lis"));
    assert!(asked.recv().unwrap().contains("<uri>tel:+43155501</uri>"));
}

#[test]
fn a_reference_is_followed_only_by_https_to_an_allowed_host() {
    let mut setup = Setup::load(&configuration("").lrf.unwrap()).unwrap();
    setup.config.location_hosts =
        configuration("location_hosts = ['LIS.example']").lrf.unwrap().location_hosts;
    assert!(setup.allowed("https://lis.Example:443/a?b").is_some());
    for url in [
        "http://lis.example:443/a",
        "https://lis.example:444/a",
        "https://lis.example.other.example/a",
        "https://lis.example@other.example/a",
        "https://other.example#@lis.example/a",
        "sip:lis.example",
    ] {
        assert_eq!(setup.allowed(url), None, "{url}");
    }
}

#[test]
fn our_lost_server_gives_a_boundary_only_where_it_holds_throughout() {
    let rig = Rig::new(FILES);
    let ask = |pos: &str, service| {
        let location = crate::location::pidf::parse(presence(&point(pos)).as_bytes()).unwrap();
        rig.http("POST /lost", "", &protocol::lost::request(&location, service))
    };
    assert!(ask("48.25 16.75", "urn:service:sos").contains("<gml:interior>"));
    let parent = ask("48.25 16.75", "urn:service:sos.police");
    assert!(parent.contains(WEST) && parent.contains("<serviceSubstitution/>"), "{parent}");
    assert!(!parent.contains("serviceBoundary"), "{parent}");
    for (response, error) in
        [(ask("1 1", "urn:service:sos"), "<notFound"), (rig.http("POST /lost", "", "<a"), "<badRequest")]
    {
        assert!(response.starts_with("HTTP/1.1 200") && response.contains(error), "{response}");
    }
}

#[test]
fn a_reload_takes_good_files_and_refuses_bad_ones() {
    let rig = Rig::new("");
    rig.lrf.reload(&configuration(FILES).lrf.unwrap());
    wait_until(|| !rig.lrf.core.setup.load().data.counts.is_empty());
    rig.lrf.reload(&configuration("boundaries = 'cells.csv'").lrf.unwrap());
    wait_until(|| rig.troubles(Trouble::ReloadFailed) == 1);
    assert_eq!(uris(&rig.route("a", &from("48.25 16.25"))), [WEST]);
}

#[test]
fn the_location_server_is_asked_for_the_imei_and_not_for_a_made_up_number() {
    let (url, asked) = server(vec![presence(&point("48.25 16.25"))]);
    let rig = Rig::new(&format!("{FILES}lis = '{url}'\ntimeout_ms = 10000"));
    let headers = "P-Asserted-Identity: <tel:9116025763;phone-context=emergency.invalid>\r\n\
                   Contact: <sip:10.0.0.1>;+sip.instance=\"<urn:gsma:imei:90420156-025763-0>\"\r\n";
    assert_eq!(uris(&rig.route("a", &invite(headers, ""))), [WEST]);
    assert!(asked.recv().unwrap().contains("<imei>904201560257630</imei>"));
}

#[test]
fn the_cell_has_its_say_before_the_asker_gives_up() {
    let (url, _port) = silent_server();
    let rig = Rig { patience: WAY_BACK, ..Rig::new(&format!("{FILES}lis = '{url}'\ntimeout_ms = 10000")) };
    let later = rig.ask("a", &invite(&format!("{ASSERTED}{EASTERN_CELL}"), ""), false).unwrap_err();
    assert_eq!(uris(&later.recv_timeout(Duration::from_secs(9)).unwrap()), [EAST]);
}

#[test]
fn the_boundary_of_a_parent_service_does_not_hide_the_services_own_psap() {
    let not_found = format!("<errors xmlns='{}'><notFound/></errors>", xml::LOST);
    let [general, police] = ["sip:general@a", "sip:police@a"].map(|uri| mapping(uri, "NO-EXPIRATION"));
    let (url, _) = server(vec![not_found, general, police]);
    let rig = Rig::new(&format!("lost = ['{url}']\ntimeout_ms = 10000"));
    let rig = Rig { service: "urn:service:sos.police", ..rig };
    assert_eq!(uris(&rig.route("a", &from("1 1"))), ["sip:general@a"]);
    assert_eq!(uris(&rig.route("b", &from("0.5 0.5"))), ["sip:police@a"]);
}
