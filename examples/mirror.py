"""Mirrors a sidelight node's DID documents into SQLite: python3 mirror.py NODE_URL FILE

Each run brings the file up to date, so run it as often as you like.
"""

import json
import sqlite3
import sys
from urllib.error import HTTPError
from urllib.request import urlopen

SCHEMA = """
create table if not exists dids (did text primary key, digest text, deactivated int, document text);
create table if not exists position (only int primary key, cursor text, seen text);
insert or ignore into position values (1, '', '');
"""


def copy_page(node: str, database: sqlite3.Connection) -> bool:
    """Copies the next events, and returns whether there were any."""
    cursor, seen = database.execute("select cursor, seen from position").fetchone()
    with urlopen(f"{node}/events?documents=latest&cursor={cursor}&seen={seen}", timeout=60) as page:
        if stale := page.headers["Sidelight-Stale"]:
            print(f"the node is not current ({stale})", file=sys.stderr)
        events = [json.loads(line) for line in page.read().splitlines()]
    # The rows and the cursor change together, so a crash loses nothing.
    with database:
        for event in events:
            current = event.get("current", {})
            # Documents are as of the end of the feed, so the node must still have that history too.
            seen = current.get("cursor", seen)
            # An outdated event has none: a later one brings it.
            if "document" in current:
                database.execute("delete from dids where did = ?", [event["did"]])
                if current["document"]:
                    state = [current["digest"], current["deactivated"]]
                    row = [event["did"], *state, json.dumps(current["document"])]
                    database.execute("insert into dids values (?, ?, ?, ?)", row)
            database.execute("update position set cursor = ?, seen = ?", [event["cursor"], seen])
    return bool(events)


def mirror(node: str, path: str) -> None:
    database = sqlite3.connect(path)
    database.executescript(SCHEMA)
    while True:
        try:
            if not copy_page(node.rstrip("/"), database):
                return
        except HTTPError as error:
            if error.code != 409:
                raise
            print("the node's history is another, so the mirror starts again", file=sys.stderr)
            with database:
                database.execute("delete from dids")
                database.execute("update position set cursor = '', seen = ''")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    mirror(sys.argv[1], sys.argv[2])
