"""`kom outbox`: what to do with the backlog of an uplink that is gone."""

from kom.cli.arguments import Arguments, Commands
from kom.cli.output import print_json
from kom.client import BadSetting, Client, api_path


def register(commands: Commands) -> None:
    outbox = commands.add_client("outbox", "Drop or adopt an orphaned outbox.", _outbox)
    outbox.add_argument("verb", choices=("drop", "adopt"))
    outbox.add_argument("name", help="the outbox, as kom status names it")
    outbox.add_argument("line", nargs="?", help="for adopt: the uplink that is to deliver it")


def _outbox(client: Client, arguments: Arguments) -> None:
    if (arguments.verb == "adopt") != (arguments.line is not None):
        raise BadSetting("write  kom outbox drop NAME  or  kom outbox adopt NAME LINE")
    path = api_path("store", "outboxes", arguments.name)
    if arguments.line is None:
        answer = client.request("DELETE", path, patience=600)
    else:
        answer = client.request("POST", f"{path}/adopt", {"line": arguments.line}, patience=3600)
    if arguments.json:
        print_json(answer)
    else:
        print(*(f"{verb} {count:,} samples" for verb, count in answer.items()))
