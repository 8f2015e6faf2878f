"""A site's own settings. They come from a local file, so whoever writes a job conf cannot loosen them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from federatedml.checks import flag, known_keys, whole
from federatedml.documents import read_yaml
from federatedml.errors import ConfigError
from federatedml.framework.job._parties import Parties, Party
from federatedml.framework.job._settings import Settings, budget, public_keys
from federatedml.secureprotol.identity import Identity
from federatedml.secureprotol.span import MAX_CLIENTS

MACHINE_FILE = Path("/etc/flashe/site.yaml")
_KEYS = (
    *("private_key", "party_id", "trusted_keys", "trusted_runners"),
    *("require_encryption", "privacy", "colluders", "min_clients"),
)


def user_file() -> Path:
    return Path("~/.config/flashe/site.yaml").expanduser()


def site_file() -> Path | None:
    """The one that is in force. The machine's outranks the environment, which a job might be able to set."""
    if MACHINE_FILE.exists():
        return MACHINE_FILE
    if named := os.environ.get("FLASHE_SITE"):
        return Path(named)
    return user_file() if user_file().exists() else None


@dataclass(frozen=True)
class Site:
    """Who a site is, whom it trusts, and which jobs it refuses."""

    path: Path | None = None
    private_key: str | None = None
    trusted_keys: Mapping[str, str] = field(default_factory=dict)
    require_encryption: bool = False
    privacy: Mapping[str, float] | None = None  # the most epsilon and delta that a job may spend
    privacy_colluders: int = 1  # against so many other clients that ceiling must hold
    colluders: int | None = None  # these two are its `Floors`
    min_clients: int | None = None
    party_id: str | None = None  # for its card, and to find it among a job's parties before the job runs
    trusted_runners: tuple[str, ...] = ()  # its own subclasses of ours, each as module.Class

    @classmethod
    def find(cls) -> "Site":
        return cls.load(path) if (path := site_file()) else cls()

    @classmethod
    def load(cls, path: Path) -> "Site":
        try:
            found = read_yaml(path, refuses_repeats=True) or {}
        except OSError as error:
            raise ConfigError(f"cannot read the site's settings {path}: {error.strerror}") from None
        except yaml.YAMLError:
            found = None  # the parser's message quotes the file, which may be a key by mistake
        if not isinstance(found, dict) or not isinstance(found.get("private_key", ""), str):
            raise ConfigError(f"{path} must be a YAML mapping of private_key (a path), {', '.join(_KEYS[1:])}")
        known_keys(str(path), found, _KEYS)
        trusted = public_keys(f"{path}: trusted_keys", found.get("trusted_keys", {}))
        required = flag(f"{path}: require_encryption", found.get("require_encryption", False))
        colluders = found["privacy"].pop("colluders", 1) if isinstance(found.get("privacy"), dict) else 1
        colluders = whole(f"{path}: privacy: colluders", colluders, 1, MAX_CLIENTS)
        ceiling = budget(f"{path}: privacy", found["privacy"]) if "privacy" in found else None
        most_colluders, fewest_clients = (
            whole(f"{path}: {key}", found[key], lowest, MAX_CLIENTS) if key in found else None
            for key, lowest in (("colluders", 0), ("min_clients", 2))
        )
        party_id, runners = found.get("party_id"), found.get("trusted_runners", [])
        if type(party_id) not in (str, int, type(None)):
            raise ConfigError(f"{path}: party_id takes this site's party id, such as '9999'")
        if not isinstance(runners, list) or not all(isinstance(runner, str) for runner in runners):
            raise ConfigError(f"{path}: trusted_runners takes a list such as [my_package.runner.MyRunner]")
        rules = required, ceiling, colluders, most_colluders, fewest_clients
        return cls(
            path, found.get("private_key"), trusted, *rules, None if party_id is None else str(party_id), tuple(runners)
        )

    @property
    def rules(self) -> list[str]:
        """The keys in its file that only this package's aggregation can satisfy."""
        floors = [key for key in ("colluders", "min_clients") if getattr(self, key) is not None]
        return [key for key in ("require_encryption", "privacy") if getattr(self, key)] + floors

    def permit(self, settings: Settings | None) -> None:
        """Refuse what the site forbids. None stands for one of FATE's own aggregators."""
        self.permit_privacy(settings.privacy if settings else None)
        if settings is None and (self.colluders is not None or self.min_clients):
            raise ConfigError(f"{self.path} sets colluders or min_clients, which FATE's own aggregators do not heed")
        if not self.require_encryption:
            return
        if settings is None or not settings.scheme_class.encrypts:
            fault = "an aggregator that shows the arbiter the model"
        elif not settings.verify or settings.allow_shared_arbiter:
            fault = "allow_shared_arbiter: true" if settings.verify else "verify: false"
        else:
            return
        raise ConfigError(f"{self.path} has require_encryption, so this site refuses {fault}")

    def permit_privacy(self, asked: Mapping[str, float] | None) -> None:
        for key, most in (self.privacy or {}).items():
            if asked is None or asked[key] > most:
                found = f"{asked[key]:g}" if asked else "no privacy"
                raise ConfigError(f"{self.path} allows privacy with {key} up to {most:g}, and the job has {found}")

    def permit_distributed_noise(self, colluders: int, keys: Mapping[str, str]) -> None:
        """In a job that allows for so many colluders, among clients with these pinned keys."""
        if len(set(keys.values())) < len(keys):
            fault = "two parties have one key, and would know two shares of the noise: give each its own"
        elif self.privacy and not self.trusted_keys:
            fault = (
                f"{self.path} sets a ceiling on privacy, and distributed noise holds only if the other clients are who "
                "they claim to be: list them under trusted_keys"
            )
        elif max(1, colluders) < (wanted := self.privacy_colluders):
            fault = f"{self.path} wants privacy against more clients than the job does: set colluders: {wanted}"
        else:
            return
        raise ConfigError(f"{fault}, or set pairwise: false so that each adds local noise")

    def key_file(self, party_id: str) -> Path | None:
        if self.path is None or self.private_key is None:
            return None
        return self.path.parent / Path(self.private_key.replace("{party_id}", party_id)).expanduser()

    def identity(self, party_id: str, pinned: Mapping[str, str]) -> Identity | None:
        """This site's own key, which has to be the one that is `pinned` for it, if any is."""
        if (file := self.key_file(party_id)) is None:
            if pinned:
                raise ConfigError(
                    "identities are pinned, but this site's settings name no private_key: see `flashe site init`"
                )
            return None
        own = Identity.load(file)
        if (listed := pinned.get(party_id, own.public)) != own.public:
            raise ConfigError(f"the key pinned for party {party_id}, {listed}, is not this site's own, {own.public}")
        return own

    def pinned(self, settings: Settings, parties: Parties, me: Party) -> Mapping[str, str]:
        """The clients' public keys by party id. If the site lists any, the job conf can add none."""
        if not self.trusted_keys:
            return settings.identities
        for client in parties.clients:
            trusted = self.trusted_keys.get(client.party_id)
            if trusted is None and client != me:
                raise ConfigError(f"{client} is in the job, but not among the trusted_keys of {self.path}")
            if trusted and (named := settings.identities.get(client.party_id, trusted)) != trusted:
                raise ConfigError(
                    f"the job's key for {client}, {named}, differs from the one that {self.path} trusts, {trusted}"
                )
        return self.trusted_keys
