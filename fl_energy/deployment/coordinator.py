"""Making a hub, serving it, and deciding who its members are."""

from pathlib import Path

from fl_energy.deployment.credentials import Invitation, certificate_for, new_key, save_key
from fl_energy.deployment.service_files import make_private_folder, sole_server, write_unit
from fl_energy.errors import InputError, listing
from fl_energy.runtime.hub.folder import Hub, Member
from fl_energy.storage import write_text

USUAL_PORT = 8443


def init_coordinator(hub: str | Path, host: str, port: int = USUAL_PORT, *, quiet: bool = False) -> Path:
    """Make a hub, and return its invitation. A hub whose certificate has been deleted gets a new one."""
    made = Hub(Path(hub).expanduser().absolute())
    if made.certificate.exists():
        raise InputError(f"{hub} is a hub already. For a new certificate or address, delete its hub.crt first.")
    if made.root.is_file() or (made.root.is_dir() and any(made.root.iterdir()) and not made.exists):
        raise InputError(f"{hub} exists and is not empty. Choose a new folder.")
    if not 0 < port < 2**16:
        raise InputError(f"--port is {port}: expected one from 1 to 65535.")
    invitation = Invitation(host=host, port=port, certificate=certificate_for(host, key := new_key()))
    make_private_folder(made.root)
    made.of_members.mkdir(exist_ok=True)
    invitation.save(made.invitation)
    save_key(made.private_key, key)
    unit = write_unit(made.root, "coordinator")
    write_text(made.certificate, invitation.certificate)
    if not quiet:
        print(
            f"Give every site {made.invitation}. They will call {invitation.address}.\n"
            f"Its certificate expires on {invitation.expires:%Y-%m-%d}.\nFor systemd: {unit}"
        )
    return made.invitation


def serve_coordinator(hub: str | Path, *, quiet: bool = False) -> None:
    """Until it is interrupted."""
    from fl_energy.runtime import flower_quiet
    from fl_energy.runtime.hub.server import serve_hub

    served = Hub.at(hub)
    invitation = Invitation.load(served.invitation)
    if lacking := [file.name for file in (served.certificate, served.private_key) if not file.is_file()]:
        raise InputError(f"{hub} lacks {listing(lacking)}. Restore it, or repeat `fl-energy coordinator init`.")

    def on_ready() -> None:
        if not quiet:
            print(f"Serving at {invitation.address}.", flush=True)

    with sole_server(served.root), flower_quiet():
        serve_hub(served, invitation.port, on_ready)


def admit(hub: str | Path, key: str | Path) -> str:
    """Let the node with this public key take part. Returns the key's id."""
    member = Member.read(Path(key).expanduser())
    write_text(Hub.at(hub).key_file(member.id), member.as_line())
    return member.id


def remove(hub: str | Path, key: str | Path) -> str:
    """`key` is a node's public key, or else its id, its name or its only site. Returns the key's id."""
    of_hub, file = Hub.at(hub), Path(key).expanduser()
    wanted = Member.read(file).id if file.is_file() else str(key)
    members = of_hub.members()
    found = [one for one in members if one.id == wanted] or [one for one in members if wanted in of_hub.names_of(one)]
    if len(found) != 1:
        problem = "fits several nodes" if found else f"is not admitted to {hub}"
        raise InputError(f"{str(key)!r} {problem}. Give a key's file, or its id as `coordinator status` shows it.")
    sites = of_hub.heard_of(found[0].id).get("sites", ())
    if wanted in sites and len(sites) > 1:
        raise InputError(
            f"That node has the sites {listing(sites)}. To shut all of them out, give its id, {found[0].id}. "
            "To retire one, give `update` --exclude."
        )
    of_hub.forget(found[0].id)
    return found[0].id
