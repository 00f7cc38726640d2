"""Turns a choice of tenant and mode, or a stored envelope, into a `Protection`."""

import hmac

from attrs import frozen

from s3shield.core.keys.keyring import Keyring
from s3shield.core.keys.provider import CallContext, InvalidCiphertext
from s3shield.envelope import DataKey, Envelope, Mode
from s3shield.errors import not_implemented
from s3shield.modes.base import Protection
from s3shield.modes.by_proxy import ByProxy
from s3shield.modes.by_store import ByStore
from s3shield.modes.reader import Indexes
from s3shield.store.traits import Traits


@frozen
class Choice:
    """Whose key a new object gets, and how."""

    tenant: str
    mode: Mode
    label: str | None = None


@frozen
class Protections:
    keyring: Keyring
    traits: Traits
    indexes: Indexes
    chunk_size: int

    async def create(self, choice: Choice | None, context: CallContext) -> Protection:
        if choice is None:
            return ByStore(self.traits)
        material, wrapped = await self.keyring.new_data_key(choice.tenant, context)
        key = DataKey(material)
        envelope = Envelope(
            mode=choice.mode,
            key_id=key.id(choice.mode),
            tenant=choice.tenant,
            wrapped=wrapped,
            label=choice.label,
        )
        return self._assemble(envelope, key)

    async def unlock(self, envelope: Envelope | None, context: CallContext) -> Protection:
        if envelope is None:
            return ByStore(self.traits)
        key = DataKey(await self.keyring.unwrap(envelope.tenant, envelope.wrapped, context))
        # The id covers the mode, so an edited tag cannot make us send an `envelope` key upstream.
        if not hmac.compare_digest(key.id(envelope.mode), envelope.key_id):
            raise InvalidCiphertext("the wrapped key is not the one that its envelope names")
        return self._assemble(envelope, key)

    def _assemble(self, envelope: Envelope, key: DataKey) -> Protection:
        if envelope.mode == "envelope":
            return ByProxy(self.traits, envelope, key, self.indexes, self.chunk_size)
        if self.traits.sse_c_obstacle:
            raise not_implemented(self.traits.sse_c_obstacle)
        return ByStore(self.traits, envelope, key)
