//! What people dial, type and save.

use proptest::prelude::*;

use super::*;

#[test]
fn numbers_and_categories_become_urns_and_need_live() {
    let numbers = DialPlan::builder().country("NO").unwrap().build();
    let live = Keypad { numbers, ..keypad(true) };
    for (dialled, uri) in [
        ("112", "urn:service:sos.police"),
        (" 9-1-1 ", "urn:service:sos"),
        ("tel:+47 110", "urn:service:sos.fire"),
        ("Ambulance", "urn:service:sos.ambulance"),
        ("ecall.automatic", "urn:service:sos.ecall.automatic"),
        ("URN:Service:SOS", "urn:service:sos"),
        ("sos.test", "urn:service:sos.test"),
        ("sos.country-specific.xy.1", "urn:service:sos.country-specific.xy.1"),
        ("*31#5550100", "sip:*31%235550100@d;user=phone"),
    ] {
        assert_eq!(live.dial(dialled).unwrap().uri("d"), uri);
        assert_has(&keypad(false).dial(dialled).unwrap_err(), &["--live"]);
    }
}

#[test]
fn a_test_stays_a_test_with_live() {
    for dialled in ["test.fire", "test.sos.fire", "urn:service:TEST.sos.fire"] {
        assert_eq!(keypad(true).dial(dialled), keypad(false).dial(dialled));
        assert_eq!(keypad(true).dial(dialled).unwrap().uri("d"), "urn:service:test.sos.fire");
    }
}

#[test]
fn what_a_network_could_read_in_two_ways_is_refused() {
    let tails = ["@example.net", ";x=urn:service:sos", " SIP/2.0\r\n", "..fire", "%2e", ">", ".\u{17f}"];
    let others = ["", "sip:sos@example.net", "urn:services:sos", "urn:nena:service:sos", "１１２", "polise"];
    for dialled in tails.map(|tail| format!("test.sos{tail}")).into_iter().chain(others.map(String::from)) {
        assert!(keypad(true).dial(&dialled).is_err(), "{dialled}");
    }
}

proptest! {
    #[test]
    fn no_spelling_gets_past_the_guard(text in "(urn:|service:|test|sos|tel:|sip:|112|fire|[.:;@%+ \r\n-]){0,7}") {
        if let Ok(dialled) = keypad(false).dial(&text) {
            let (uri, numbers) = (dialled.after_380(b"urn:service:sos").uri("d"), DialPlan::default());
            let found = numbers.classify(uri.as_bytes(), Caller::Unregistered);
            prop_assert!(found.is_some_and(|found| found.is_test() && found.urn() == uri));
        }
    }
}

#[test]
fn no_option_can_start_a_header() {
    let bad = "a\r\nINVITE urn:service:sos";
    assert!(access_info(bad).is_err() && Place::read(&format!("https://{bad}")).is_err());
    for (user, private) in [
        (&*format!("{bad}@d"), None),
        ("a@d", Some(bad)),
        ("a:secret@d", None),
        ("a", None),
        ("a@112@d", None),
    ] {
        assert!(Subscriber::new(user, private, Secrets::default()).is_err());
    }
}

#[test]
fn secrets_are_read_as_people_write_them_and_never_quoted() {
    let key = "465B5CE8 B199B49F AA5F0A2E E238A6BC";
    let file = format!("# lab\r\nexport SOSEDGE_PASSWORD='a #b=c'\r\n\r\nk = 0x{key}\r\nOPc=\"{key}\"\r\n");
    let secrets = Secrets::from_file(&file).unwrap();
    assert!(secrets.has_sim() && secrets.password.is_some_and(|password| *password == "a #b=c"));
    for file in ["hunter2", "hunter2=x", "k=hunter2\nop=hunter2", "k=hunter2", "password=hunter2\npassword=2"]
    {
        assert!(!Secrets::from_file(file).err().unwrap().to_lowercase().contains("hunter2"));
    }
}

#[test]
fn an_msd_is_bytes_or_digits_and_has_a_limit() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for saved in [&b"\x02\x00\xff"[..], b"\xef\xbb\xbf02 00 FF\r\n"] {
        std::fs::write(&file, saved).unwrap();
        assert_eq!(Msd::read(file.path().to_str().unwrap()).unwrap().0, [2, 0, 255]);
    }
    assert!(Msd::read(&"00".repeat(140)).is_ok() && Msd::read(&"00".repeat(141)).is_err());
}

#[test]
fn a_file_of_secrets_is_not_sent_as_an_msd() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for saved in [&b"PASSWORD=hunter2\n"[..], b"\xff\xfeK\0=\x001\0", b"02 00 FG\r\n"] {
        std::fs::write(&file, saved).unwrap();
        assert_has(&Msd::read(file.path().to_str().unwrap()).err().unwrap(), &["holds text"]);
    }
}

#[test]
fn a_mistyped_cell_is_not_taken_for_an_access_type() {
    for typed in ["0010100A1001B20G", "001-01-00A1-001B20C", "0010100A1001B20", ""] {
        assert!(access_info(typed).is_err(), "{typed}");
    }
    for value in ["ADSL", "3gpp-GERAN;cgi-3gpp=262011234ABCD"] {
        assert_eq!(access_info(value).as_deref(), Ok(value));
    }
}
