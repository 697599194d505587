"""`dead-letters`: what could not be stored."""

from collections import Counter
from contextlib import closing
from typing import Any

from stationflow.cli import connections
from stationflow.cli.replay import Replay, narrowed
from stationflow.cli.running.pipeline import destination
from stationflow.cli.terminal import output
from stationflow.consumers.dead_letters.record import DeadLetter, DeadLetterStore, to_dead_letter
from stationflow.core.batch import count_values
from stationflow.core.wording import stamp
from stationflow.ingest.ledger.store import Ledger, open_ledger
from stationflow.settings.model import Settings


def show(settings: Settings, as_json: bool) -> None:
    letters = [
        _describe(letter)
        for in_kafka in _cursors(settings)
        for letter, _ in connections.dead_letters(settings, in_kafka=in_kafka).pending()
    ]
    if as_json:
        output.print_json(letters)
    elif letters:
        rows = [(d["time"], d["source"], f"{d['values']:,}", d["reason"]) for d in letters]
        output.print_table(("kept", "file", ">values", "reason"), rows)
    else:
        print("no dead letters")


def clear(settings: Settings, *, replay: bool) -> None:
    """Discards each dead letter. With `replay`, it is first sent again by its original route.

    Values that are refused again, or still cannot be read, become a new dead letter.
    """
    done: Counter[str] = Counter()
    for in_kafka in _cursors(settings):
        store = connections.dead_letters(settings, in_kafka=in_kafka)
        if not store.count():
            continue
        if not replay:
            for _, discard in store.pending():
                discard()
                done["discarded"] += 1
            continue
        done += _replay(settings, store, in_kafka)
    print(", ".join(f"{count:,} {what}" for what, count in done.items()) or "no dead letters")


def _replay(settings: Settings, store: DeadLetterStore, in_kafka: bool) -> Counter[str]:
    done: Counter[str] = Counter()
    with closing(destination(settings, in_kafka)) as target, open_ledger(settings.home) as ledger:
        influx = connections.influx(settings) if settings.influx.url else None
        replay = Replay(Ledger(ledger, target.connect()), settings.rules(), influx)
        ledger.commit()
        # All letters are checked before any is sent, or a replayed value would look like a
        # correction of a later letter.
        messages = (letter.message() for letter, _ in store.pending())
        verdicts = [
            replay.still_valid(each) if each and each.batch.cells else None for each in messages
        ]
        for (letter, discard), valid in zip(store.pending(), verdicts, strict=False):
            if (message := letter.message()) is None or valid is None:
                store.add([letter])
                done["unreadable and still kept"] += 1
            elif not valid.any():
                done["discarded, since their values were corrected meanwhile"] += 1
            else:
                for refused, reason in target.deliver([narrowed(message, valid)]) or ():
                    store.add([to_dead_letter(refused, reason)])
                done["sent again"] += 1
            discard()
    return done


def _cursors(settings: Settings) -> list[bool]:
    """The `in_kafka` of each store to read: the home's folder, and the topic if Kafka is named."""
    return [False, True] if settings.kafka.servers else [False]


def _describe(letter: DeadLetter) -> dict[str, Any]:
    message = letter.message()
    facts = {"time": stamp(letter.time_ms // 1000 * 10**9), "reason": letter.reason}
    if message is None:
        return facts | {"source": "", "values": 0}
    batch = message.batch
    return facts | {
        "source": message.source,
        "values": count_values(batch),
        "action": message.action,
        "measurement": batch.measurement,
        "tags": batch.tags,
        "fields": list(batch.fields),
        "first": stamp(int(batch.times.min())),
        "last": stamp(int(batch.times.max())),
    }
