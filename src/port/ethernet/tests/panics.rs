//! A bug that one frame trips costs that frame.

use super::*;

const MTU: usize = 1500;
/// What a first fragment holds of a message.
const FIRST_PART: usize = 1472;

/// The two fragments of a message, of which the first panics in `stage`.
fn deadly(stage: &str) -> Vec<Vec<u8>> {
    let (mut payload, end) = (message(CALL, 2000), format!("panic in {stage}"));
    payload[FIRST_PART - end.len()..FIRST_PART].copy_from_slice(end.as_bytes());
    frames(&Envelope { id: 2, ..from(PHONE) }, &payload, MTU)
}

/// Of a datagram in two fragments and a whole one, how many get past a panic between them.
fn survivors(stage: &str, panics: u64) -> usize {
    let (mut rig, long) = (Rig::new(""), message(SOS, 2000));
    let (halves, whole) = (frames(&from(PHONE), &long, MTU), frames(&from(PHONE), SOS, MTU));
    let burst = [&halves[0], &deadly(stage)[0], &whole[0], &halves[1]];
    let arrived = rig.receive(burst.map(Vec::clone));
    assert_eq!(arrived[0], seen(PHONE, SOS));
    assert_eq!(rig.dropped(DropReason::Panic), panics);
    rig.assert_balanced(arrived.len() as u64);
    assert_eq!(rig.receive(halves.into_iter().rev()), [seen(PHONE, &long)]);
    arrived.len()
}

#[test]
fn the_rest_of_a_burst_gets_past_a_frame_that_panics() {
    assert_eq!(survivors("sorting", 1), 2);
}

#[test]
fn a_fragment_that_cannot_be_judged_waits_as_an_ordinary_one() {
    assert_eq!(survivors("the hook", 0), 2);
}

#[test]
fn reassembly_starts_afresh_after_a_panic_of_its_own() {
    assert_eq!(survivors("reassembly", 2), 1);
}
