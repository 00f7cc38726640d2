"""Who may use the proxy, for which tenants, and as whom the store sees them."""

from fnmatch import fnmatchcase

from attrs import Factory, frozen

from s3shield.core.secret import Secret
from s3shield.errors import access_denied


@frozen(kw_only=True)
class StoreCredential:
    access_key: str
    secret_key: Secret
    session_token: Secret | None = None


@frozen(kw_only=True)
class Tenants:
    """Shell-style patterns of tenant ids."""

    read: tuple[str, ...] = ("*",)
    write: tuple[str, ...] = ("*",)


@frozen(kw_only=True)
class Credential(StoreCredential):
    admin: bool = False
    tenants: Tenants = Factory(Tenants)
    upstream: StoreCredential | None = None


@frozen
class Caller:
    """An authenticated client. An anonymous one has no store credential and no tenants."""

    name: str
    upstream: StoreCredential | None
    tenants: Tenants
    admin: bool = False

    @classmethod
    def of(cls, credential: Credential) -> "Caller":
        upstream = credential.upstream or credential
        return cls(credential.access_key, upstream, credential.tenants, credential.admin)

    def require_read(self, tenant: str) -> None:
        if not any(fnmatchcase(tenant, pattern) for pattern in self.tenants.read):
            raise access_denied("This credential may not read the objects of this tenant.")

    def require_write(self, tenant: str) -> None:
        if not any(fnmatchcase(tenant, pattern) for pattern in self.tenants.write):
            raise access_denied("This credential may not write the objects of this tenant.")


ANONYMOUS = Caller("anonymous", None, Tenants(read=(), write=()))
