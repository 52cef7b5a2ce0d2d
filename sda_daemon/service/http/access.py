"""Who may ask what over HTTP: the Host, the Origin, the token and its role. Also the shape of every error."""

import hmac
import ipaddress
from collections.abc import Awaitable, Callable
from typing import get_args
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Middleware

from sda_daemon.control.persistent_state import Role
from sda_daemon.control.users import Users
from sda_daemon.service.address import HttpSettings
from sda_daemon.service.mqtt.broker import is_loopback

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-cache",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "sda",
    "X-Content-Type-Options": "nosniff",
}

# Monitors ask under names of their own, and these answers name no bus and no switch.
_FOR_MONITORS = ("/metrics", "/healthz", "/readyz")
_FOR_ADMINS = ("/api/users", "/api/reload")
_ROLES = get_args(Role)
USER = "user"
"""The key under which a request holds the `User` of its token, if that has one."""


def access_control(settings: HttpSettings, token: str, users: Callable[[], Users]) -> Middleware:
    """`token` is that of the state folder. It is an admin's, and has no name."""
    is_private = is_loopback(settings.host) and not settings.hosts
    listed = {name.lower() for name in settings.hosts}
    names = {"localhost", settings.host.lower(), *listed}

    def check(request: web.Request) -> None:
        host = request.headers.get("Host", "localhost")
        if request.path not in _FOR_MONITORS and not (_name(host) in names or _is_address(_name(host))):
            raise web.HTTPForbidden(text="the daemon does not answer to this host name; add it to http.hosts")
        origin = request.headers.get("Origin")
        if origin is not None:
            site = origin.partition("://")[2]
            if site.lower() != host.lower() and _name(site) not in listed:
                raise web.HTTPForbidden(text="requests from another site are refused")
        least = _least_role(request, is_private)
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        if least is None and not (offered and request.path.startswith("/api/")):
            return
        is_shared = hmac.compare_digest(ascii(offered.strip()), ascii(token))
        user = request[USER] = None if is_shared else users().with_token(offered.strip())
        if scheme.lower() != "bearer" or not (is_shared or user):
            raise web.HTTPUnauthorized(
                text="the token is missing or wrong; ask an admin for one, or see the daemon's state folder",
                headers={"WWW-Authenticate": "Bearer"},
            )
        if user and least and _ROLES.index(user.role) < _ROLES.index(least):
            raise web.HTTPForbidden(
                text=f"this needs the role {least}, and {user.name} has the role {user.role}"
            )

    @web.middleware
    async def middleware(
        request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        try:
            check(request)
            response = await handler(request)
        except web.HTTPError as error:
            kept = {name: value for name, value in error.headers.items() if name != "Content-Type"}
            response = web.json_response({"error": error.text}, status=error.status, headers=kept)
        response.headers.update(HEADERS)
        return response

    return middleware


def _least_role(request: web.Request, is_private: bool) -> Role | None:
    """The page's own files and the health say nothing of the grid."""
    path = request.path
    if path.startswith(_FOR_ADMINS):
        return "admin"
    if request.method not in ("GET", "HEAD"):
        return "viewer" if path == "/api/unlock" else "operator"
    return "viewer" if not is_private and (path.startswith("/api/") or path == "/metrics") else None


def _name(host_and_port: str) -> str:
    try:
        return urlsplit(f"//{host_and_port}").hostname or ""
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    """An address cannot be rebound to us the way a DNS name can."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
