"""The commands of a live test bench: `vehicle`, `rsu`, `credentials` and the live demo."""

import contextlib
import math
import shlex
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from mixlane.cli.capture_summary import print_capture_audit
from mixlane.cli.interrupts import stop_on_signal
from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, notice, paragraph, print_json, print_rows, say
from mixlane.errors import InputError, number

if TYPE_CHECKING:
    from mixlane.live.feeds import Feed

CREDENTIALS_EXAMPLE = "Example: mixlane credentials -o keys alice bob"
RSU_EXAMPLE = "Example: mixlane rsu -o heard.pcap --duration 60"
VEHICLE_EXAMPLE = (
    "Example: mixlane vehicle alice.gpx --rms 2 --credentials keys/alice\n\n"
    "From a receiver: gpspipe -w | mixlane vehicle - --rms 2 --credentials keys/bob"
)

_RSU_PORT = "7201"
_RATE = 10.0
_DEMO_SECONDS, _DEMO_RMS = 10, 2


def _address(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="[HOST:]PORT", help=text)


def _until_signal(seconds: float = math.inf) -> Callable[[], bool]:
    """Return a function that says whether to finish, because of Ctrl-C or its like, or as time is up."""
    signalled, ends = stop_on_signal(), time.monotonic() + seconds
    return lambda: signalled() or time.monotonic() >= ends


def credentials(
    out: Annotated[
        Path,
        typer.Option(
            "--out", "-o", metavar="FOLDER", help="A new folder, which gets one folder per vehicle."
        ),
    ],
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME", help="The vehicles. By default alice and bob.")
    ] = None,
    days: Annotated[int, typer.Option(metavar="N", help="How long the certificates are valid.")] = 365,
) -> None:
    """Make a test authority, a key for the fleet, and a key and certificate for each vehicle."""
    from mixlane.live.credentials import make_credentials

    names = names or ["alice", "bob"]
    make_credentials(out, names, days)
    say(f"Made credentials for {days} days. Give each vehicle only its own folder:")
    print_rows((name, f"--credentials {out / name}") for name in names)


def rsu(
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FILE", help="The pcap file to write. It must not exist.")
    ],
    listen: Annotated[
        str, _address("--listen", "Where to receive UDP. The host is loopback unless given.")
    ] = _RSU_PORT,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop after this time, and not only on Ctrl-C.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Be the roadside unit: receive CAMs over UDP, count them and write them to a pcap file."""
    from mixlane.live.roadside import RoadsideUnit
    from mixlane.live.transport.network import parse_address

    seconds = math.inf if duration is None else number("--duration", duration, above=True)
    unit = RoadsideUnit(parse_address("listen", listen, listening=True), out)
    result = unit.run(notice, _live_counts(), _until_signal(seconds))
    if sys.stderr.isatty():
        notice("")
    if json:
        return print_json(result)
    skipped = [(f"Skipped: {reason}", f"{count:,}") for reason, count in result["skipped"].items()]
    lost = [("Lost to a full receive buffer", f"{result['dropped']:,}")] * bool(result["dropped"])
    return print_rows([("CAMs", f"{result['cams']:,} in {out}"), *skipped, *lost])


def _live_counts() -> Callable[[int, int], None]:
    """Return a function that shows counts once a second: in place on a terminal, and in a log if changed."""
    shown, before = time.monotonic(), (0, 0)

    def show(cams: int, others: int) -> None:
        nonlocal shown, before
        if (elapsed := time.monotonic() - shown) >= 1:
            line = f"{cams:,} CAMs, {(cams - before[0]) / elapsed:,.0f} a second, {others:,} other datagrams"
            if sys.stderr.isatty():
                print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
            elif (cams, others) != before:
                notice(line)
            shown, before = shown + elapsed, (cams, others)

    return show


@with_traffic
def vehicle(
    source: Source,
    rms: Annotated[float, typer.Option(metavar="METRES", help="The budget: expected RMS error per message.")],
    credentials: Annotated[
        Path, typer.Option(metavar="FOLDER", help="This vehicle's folder from `credentials`.")
    ],
    channel: Annotated[
        str | None,
        _address("--channel", "Where the fleet meets, by default port 7202. HOST is this machine's address."),
    ] = None,
    listen: Annotated[
        str | None, _address("--listen", "Drive as a pair: wait here for the partner, which uses --connect.")
    ] = None,
    connect: Annotated[
        str | None, _address("--connect", "Drive as a pair: where the partner listens.")
    ] = None,
    rsu: Annotated[str, _address("--rsu", "Where the roadside unit listens.")] = _RSU_PORT,
    name: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="Which vehicle of INPUT this is.")
    ] = None,
    max_shift: Annotated[
        float, typer.Option(metavar="METRES", help="No CAM lies farther from the true position.")
    ] = 25.0,
    profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The gaps to expect, from `mixlane profile`.")
    ] = None,
    group_size: Annotated[
        int, typer.Option(metavar="K", help="The most vehicles in one group, 2 to 12. All need the same.")
    ] = 6,
    pull: Annotated[
        float,
        typer.Option(
            metavar="SHARE",
            help="How far points are pulled together. With 0, vehicles send each other's true states. "
            "Below 1, trips can be followed. All vehicles need the same.",
        ),
    ] = 1.0,
    deadline: Annotated[
        float | None,
        typer.Option(
            metavar="MS",
            help="The time for agreeing on a scan. CAMs leave within twice this. "
            "By default 0.4 of the time between scans.",
        ),
    ] = None,
    wait: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="How long a recorded trip waits for other vehicles."),
    ] = 10.0,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write each scan's true state and outcome to a new, private CSV."),
    ] = None,
    on_board: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="For the vehicle's own applications: write each scan's true partner states and the "
            "points to set aside as JSON lines, to a new, private file or a named pipe.",
            readable=False,
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Be one vehicle: find neighbours, mix with them, and send CAMs to the roadside unit in real time.

    INPUT is a trip to replay, or - for stdin: lines of time,x,y,vx,vy, NMEA sentences or gpsd's JSON. Hosts
    are loopback unless given.
    """
    from mixlane.files import private_file
    from mixlane.io.profile_file import load_profile
    from mixlane.live.account import Account, check_log_path
    from mixlane.live.on_board import check_stream_path, open_stream
    from mixlane.live.settings import VehicleSettings
    from mixlane.live.transport.meeting import announce_place, open_place
    from mixlane.live.transport.network import parse_address
    from mixlane.live.vehicle import Vehicle

    if log:
        check_log_path(log)
    if on_board:
        check_stream_path(on_board)
    if log and on_board and log.resolve() == on_board.resolve():
        raise InputError(f"--log and --on-board both name {log}. Give each its own file.")
    rate = source.options.get("rate", _RATE)
    expected_gaps = load_profile(profile) if profile else None
    settings = VehicleSettings(rms, max_shift, rate, deadline, expected_gaps, pull, group_size)
    wait, unit = number("--wait", wait), parse_address("rsu", rsu)
    with contextlib.ExitStack() as stack:
        place = stack.enter_context(open_place(listen, connect, channel, credentials))
        announce_place(place, notice)
        feed = _feed(source, name, settings.rate)
        account = Account(settings, notice, stack.enter_context(private_file(log)) if log else None)
        stream = open_stream(on_board) if on_board else None
        stopped = _until_signal()
        notice("Ready.")
        result = Vehicle(feed, settings, place, credentials, unit, wait, account, stream).drive(stopped)
    if json:
        print_json(dict(result))
    else:
        _print_drive(result, fixed_deadline=deadline is not None)


def _feed(source: Source, name: str | None, rate: float) -> "Feed":
    """Open the vehicle's states, and warm up: after checking a file, but before opening a stream."""
    from mixlane.io.schema.options import checked_origin
    from mixlane.live.feeds import READING_STDIN, Lines, RecordedTrip
    from mixlane.live.vehicle import warm_up
    from mixlane.traffic.geo import Georeference

    if source.paths != [Path("-")]:
        traffic = Source(source.paths, source.origin, source.options | {"rate": rate}).read()
        feed = RecordedTrip(traffic, name, ", ".join(map(str, source.paths)))
        warm_up()
        return feed
    if unused := [*source.options.keys() - {"rate"}, *["id"] * (name is not None)]:
        raise InputError(f"--{min(unused).replace('_', '-')} applies to files, not to stdin. Leave it out.")
    geo = Georeference.around(*checked_origin(source.origin)) if source.origin else None
    warm_up()
    notice(READING_STDIN)
    return Lines(0, geo, 1 / rate, notice)


def _print_drive(result: Mapping[str, Any], *, fixed_deadline: bool = False) -> None:
    from mixlane.live.account import ADDRESS_WARNING, OUT_OF_TIME
    from mixlane.live.protocol.car import Dropped, ScanOutcome
    from mixlane.schemes.pull import tracking_caveats

    errors = "{rms_realised:.2f} m realised, {rms_expected:.2f} m expected, {rms_budget:g} m allowed"
    entropy = "{entropy_bits:,.1f} bits for its groups, {entropy_bits_per_message:.3f} per message"
    counts = {ScanOutcome[name.upper()].value: count for name, count in result["scans"].items()}
    counts |= {
        "not sent": result["unsent"],
        "bad input lines": result["bad_lines"],
        "on-board updates that were not delivered": result["on_board_dropped"],
    }
    dropped = {Dropped[name.upper()].value: count for name, count in result["dropped"].items()}
    print_rows(
        [
            ("CAMs sent", f"{result['messages']:,}"),
            *(("", f"{count:,}: {words}") for words, count in counts.items() if count),
            (
                "Groups",
                f"{result['groups']:,}" + f", of up to {result['largest_group']}" * bool(result["groups"]),
            ),
            ("Origin entropy", entropy.format(**result)),
            ("RMS error", errors.format(**result)),
            ("Largest shift", f"{result['max_shift_realised']:.2f} m"),
            ("Deadline", f"{result['longest_deadline_ms']:.3g} ms"),
            *(("Datagrams dropped", f"{count:,} {words}") for words, count in dropped.items() if count),
        ]
    )
    paragraph("Bits measure doubt about who sent which CAM. They do not hide where the vehicles are.")
    for caveat in tracking_caveats(result["pull"]):
        paragraph(caveat)
    spoilt = sum(result["scans"][outcome.name.lower()] for outcome in OUT_OF_TIME)
    if spoilt > 0.1 * result["messages"]:
        remedy = (
            "Give all vehicles a longer --deadline, or none." if fixed_deadline else "Use a quieter machine."
        )
        paragraph(
            f"{spoilt / result['messages']:.0%} of scans were out of time. They earn fewer bits or none, "
            f"and each missed moment also cancels bits of other scans. {remedy}"
        )
    if result["address_marks_sender"]:
        paragraph(ADDRESS_WARNING)


def live_demo(draft: Path, out: Path, cars: int, pull: float) -> None:
    """Run a roadside unit and some vehicles for a short drive, into ``draft``, which will become ``out``."""
    from mixlane.auditing.audit import audit
    from mixlane.auditing.capture import audit_capture
    from mixlane.live import demo
    from mixlane.report.words import share
    from mixlane.schemes.pull import FULL_PULL

    pull = number("--pull", pull, 0, FULL_PULL)

    def show_groups(seconds: float, groups: list[list[str]]) -> None:
        names = "  ".join(f"[{' '.join(group)}]" for group in groups)
        say(f"  {seconds:4.1f} s  {names or 'no group'}")

    notice(
        f"Starting a roadside unit and {cars} vehicles for {_DEMO_SECONDS} s (the first run also compiles)."
    )
    say("The cars in the left lane overtake those in the right one. The groups that they form:")
    flags = "--rms", _DEMO_RMS, "--pull", pull
    results = demo.run_drive(draft, demo.overtaking(_DEMO_SECONDS, cars), flags, show_groups)
    cams, heard = demo.heard(draft), results.pop("rsu")["cams"]
    sent = sum(result["messages"] for result in results.values())
    say()
    paragraph(
        f"The cars sent {sent:,} CAMs. The roadside unit heard {heard:,} CAMs, and {len(cams):,} of those "
        "match a row of a car's log. Alice's account:"
    )
    _print_drive(results["alice"])
    if (found := demo.eavesdrop(cams)).messages:
        say()
        paragraph(
            f"For the {found.messages:,} mixed CAMs, the logs claim {found.claimed_bits:,.0f} bits. An "
            f"eavesdropper who knew all true states and prices lacked {found.measured_bits:,.0f} ± "
            f"{found.standard_error:,.0f} bits, and guessed {found.guessed:.0%} of the senders right."
        )
    demo.write_messages(draft, cams)
    if pull < FULL_PULL:
        followed = audit(draft / demo.MESSAGES, truth=draft / demo.TRIP).get("followed_end_to_end")
        say(f"A tracker that heard only the CAMs followed {share(cast(float, followed))} of the trips.")
    say("\nThe audit of the capture:")
    print_capture_audit(audit_capture(draft / demo.CAPTURE))
    messages, trip = (shlex.quote(str(out / path)) for path in (demo.MESSAGES, demo.TRIP))
    say(f"\nThe capture and the vehicles' files are in {out}. For tracking and the cost to safety, run:")
    say(f"  mixlane audit {messages} --truth {trip}")
