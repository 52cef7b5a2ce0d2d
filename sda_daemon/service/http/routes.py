"""The HTTP routes: health, metrics, the JSON API and the operator's page."""

import asyncio
import importlib.util
import secrets
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import TypeAdapter, ValidationError

from sda_daemon.control import events
from sda_daemon.control.effects import Reply
from sda_daemon.control.operator.status_fields import View
from sda_daemon.control.topology import Topology
from sda_daemon.control.users import digest
from sda_daemon.drawing import FeederColours
from sda_daemon.errors import InputError, NoSolutionError
from sda_daemon.grid import Network, find_branch
from sda_daemon.service.control_loop import as_json, now
from sda_daemon.service.daemon import STARTING, Daemon, UnjournalledError
from sda_daemon.service.http import orders
from sda_daemon.service.http.access import USER, access_control
from sda_daemon.service.http.geometry import laid_out
from sda_daemon.service.http.history_table import as_csv
from sda_daemon.service.http.requests import (
    ACTIONS,
    ORDER_ACTIONS,
    HistoryQuery,
    LossesQuery,
    NewUser,
    OrderQuery,
    OrderRequest,
    OutageQuery,
    ReloadRequest,
    Signed,
    UserRequest,
)
from sda_daemon.service.storage.journal import read_history

MAX_BODY_BYTES = 16_000
MAX_RELOAD_BYTES = 4_000_000
_Study = TypeVar("_Study")
_Body = TypeVar("_Body", bound=Signed)
_FIELDS = TypeAdapter(dict[str, Any])
_PAGE = Path(__file__).with_name("page")
_MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def application(daemon: Daemon, token: str, read_network: Callable[[], Network]) -> web.Application:
    api = _Api(daemon, read_network)
    app = web.Application(
        middlewares=[access_control(daemon.config.http, token, lambda: daemon.controller.users)],
        client_max_size=MAX_BODY_BYTES,
    )
    app.add_routes(
        [
            web.get("/healthz", api.health),
            web.get("/readyz", api.readiness),
            web.get("/metrics", api.metrics),
            web.get("/api/status", api.status),
            web.get("/api/grid", api.grid),
            web.get("/api/grid/state", api.grid_state),
            web.get("/api/losses", api.losses),
            web.get("/api/history", api.history),
            web.get("/api/outage", api.outage),
            web.get("/api/order", api.order),
            web.get("/api/orders", api.orders),
            web.post("/api/orders", api.propose),
            web.post(f"/api/orders/{{order}}/{{action:{'|'.join(ORDER_ACTIONS)}}}", api.act_on_order),
            web.get("/api/users", api.users),
            web.post("/api/users", api.add_user),
            web.post("/api/users/remove", api.remove_user),
            web.post("/api/unlock", api.unlock),
            web.post("/api/reload", api.reload),
            web.post(f"/api/{{action:{'|'.join(ACTIONS)}}}", api.act),
            web.get("/{file:[^/]*}", api.page),
        ]
    )
    return app


class _Api:
    def __init__(self, daemon: Daemon, read_network: Callable[[], Network]) -> None:
        self._daemon, self._read_network = daemon, read_network
        self._files = _page_files()
        self._studying = asyncio.Lock()
        self._drawing: asyncio.Future[tuple[bytes, FeederColours]] | None = None
        self._drawn_network = daemon.network
        self._colours: tuple[bytes, list[int]] = (b"", [])

    async def health(self, _: web.Request) -> web.Response:
        return _verdict(self._daemon.fatal_problems())

    async def readiness(self, _: web.Request) -> web.Response:
        return _verdict(self._daemon.problems())

    async def metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=self._daemon.metrics.text(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def status(self, _: web.Request) -> web.Response:
        self._need_kernels()
        return _json(self._daemon.status())

    async def grid(self, _: web.Request) -> web.Response:
        geometry, _colours = await self._drawn()
        return web.Response(body=geometry, content_type="application/json")

    async def grid_state(self, _: web.Request) -> web.Response:
        _geometry, colours = await self._drawn()
        controller, moment = self._daemon.controller, now()
        closed = controller.belief.closed
        if closed.tobytes() != self._colours[0]:
            self._colours = closed.tobytes(), colours.of(self._daemon.network.at(closed=closed)).tolist()
        return _json({"ts": moment.epoch_s, "colour": self._colours[1], **controller.grid_view(moment)})

    async def losses(self, request: web.Request) -> web.Response:
        with _checking():
            query = LossesQuery.model_validate(dict(request.query))
        return _json(self._daemon.trend.since(query.since))

    async def history(self, request: web.Request) -> web.Response:
        with _checking():
            query = HistoryQuery.model_validate({**request.query, "kind": request.query.getall("kind", [])})
        path, network, switch = self._daemon.journal.path, self._daemon.network, query.switch
        with suppress(InputError):  # it may be one of an earlier model
            switch = switch and network.branch_ids[find_branch(network, switch)]
        try:
            entries = await asyncio.to_thread(
                read_history, path, query.limit, query.before, query.kind, switch
            )
        except InputError as error:
            raise web.HTTPServiceUnavailable(text=str(error)) from None
        if query.format == "csv":
            return web.Response(
                body=as_csv(entries).encode("utf-8-sig"), content_type="text/csv", charset="utf-8"
            )
        return _json({"entries": entries})

    async def outage(self, request: web.Request) -> web.Response:
        with _checking():
            query = OutageQuery.model_validate(dict(request.query))
        return _json(await self._study(lambda *given: orders.planned_outage(*given).to_dict(), query.branch))

    async def order(self, request: web.Request) -> web.Response:
        with _checking():
            query = OrderQuery.model_validate(dict(request.query))
        write = orders.order_of_outage if query.outage else orders.order_of_plan
        page = await self._study(write, query.outage or query.plan or "")
        return web.Response(body=page, content_type="text/html", charset="utf-8")

    async def orders(self, _: web.Request) -> web.Response:
        self._need_kernels()
        return _json({"orders": self._daemon.controller.orders(now())})

    async def propose(self, request: web.Request) -> web.Response:
        body = await self._signed(request, OrderRequest)
        planned = await self._study(orders.planned_outage, *body.branches)
        return await _answer(self._daemon.act(events.ProposeOutage(planned, tuple(body.branches), body.by)))

    async def act_on_order(self, request: web.Request) -> web.Response:
        self._need_kernels()
        model, event_of = ORDER_ACTIONS[request.match_info["action"]]
        body = await self._signed(request, model)
        return await _answer(self._daemon.act(event_of(request.match_info["order"], body)))

    async def unlock(self, request: web.Request) -> web.Response:
        name, role = (user.name, user.role) if (user := request.get(USER)) else (None, "admin")
        return _json({"ok": True, "text": "the token is right", "user": name, "role": role})

    async def users(self, _: web.Request) -> web.Response:
        users = self._daemon.controller.users.all
        return _json(
            {"users": [{"name": each.name, "role": each.role, "since": each.since} for each in users]}
        )

    async def add_user(self, request: web.Request) -> web.Response:
        body, token = await self._signed(request, NewUser), secrets.token_urlsafe(32)
        return await _answer(
            self._daemon.act(events.AddUser(body.name, body.role, digest(token), body.by)), token=token
        )

    async def remove_user(self, request: web.Request) -> web.Response:
        body = await self._signed(request, UserRequest)
        return await _answer(self._daemon.act(events.RemoveUser(body.name, body.by)))

    async def act(self, request: web.Request) -> web.Response:
        model, event_of = ACTIONS[request.match_info["action"]]
        body = await self._signed(request, model)
        return await _answer(self._daemon.act(event_of(body)))

    async def reload(self, request: web.Request) -> web.Response:
        self._need_kernels()
        body = await self._signed(request.clone(client_max_size=MAX_RELOAD_BYTES), ReloadRequest)
        return await _answer(
            asyncio.shield(self._daemon.change_model(self._read_network, body.renames, body.by))
        )

    async def page(self, request: web.Request) -> web.FileResponse:
        path = self._files.get(request.match_info["file"] or "index.html")
        if path is None:
            raise web.HTTPNotFound
        return web.FileResponse(path, headers={"Content-Type": f"{_MEDIA[path.suffix]}; charset=utf-8"})

    async def _signed(self, request: web.Request, model: type[_Body]) -> _Body:
        """A user acts under their own name, and nobody else under that."""
        user = request.get(USER)
        with _checking():
            fields = _FIELDS.validate_json(await request.read() or b"{}")
            body = model.model_validate(fields | ({"by": user.name} if user else {}))
        if user and user not in self._daemon.controller.users.all:
            raise web.HTTPUnauthorized(text=f"the user {user.name} has just been removed")
        if user is None and self._daemon.controller.users.named(body.by):
            return body.model_copy(update={"by": f"{body.by} (by the shared token)"})
        return body

    async def _study(self, work: Callable[[Topology, View, str], _Study], *subjects: str) -> _Study:
        """One at a time and off the event loop, as anyone who can read the page may ask."""
        self._need_kernels()
        async with self._studying:
            controller, moment = self._daemon.controller, now()
            try:
                return await asyncio.to_thread(
                    work, controller.present(moment), controller.view(moment), *subjects
                )
            except (InputError, NoSolutionError) as error:
                raise web.HTTPConflict(text=str(error)) from None

    def _need_kernels(self) -> None:
        if not self._daemon.warm.is_set():
            raise web.HTTPServiceUnavailable(text=STARTING)

    async def _drawn(self) -> tuple[bytes, FeederColours]:
        """Lay the grid out once, and only if someone looks."""
        self._need_kernels()
        network = self._daemon.network
        if self._drawing is None or self._drawn_network is not network:
            self._drawing = asyncio.ensure_future(asyncio.to_thread(laid_out, network))
            self._drawn_network, self._colours = network, (b"", [])
        drawn = await asyncio.shield(self._drawing)
        return drawn if network is self._daemon.network else await self._drawn()


async def _answer(action: Awaitable[Reply], **more: str) -> web.Response:
    try:
        reply = await action
    except UnjournalledError as error:
        raise web.HTTPServiceUnavailable(text=str(error)) from None
    if not reply.ok:
        raise web.HTTPConflict(text=reply.text)
    return _json(
        {"ok": True, "text": reply.text, **more} | ({"id": reply.order_id} if reply.order_id else {})
    )


def _page_files() -> dict[str, Path]:
    """Every file that is served, by name. No part of a request ever becomes a path."""
    files = {path.name: path for path in _PAGE.glob("*") if path.suffix in _MEDIA}
    plotly = importlib.util.find_spec("plotly")
    if plotly is not None and plotly.origin is not None:
        files["plotly.min.js"] = Path(plotly.origin).with_name("package_data") / "plotly.min.js"
    return files


def _json(value: object, status: int = 200) -> web.Response:
    return web.Response(body=as_json(value), status=status, content_type="application/json")


def _verdict(problems: list[str]) -> web.Response:
    return _json({"ok": not problems, "problems": problems}, 503 if problems else 200)


@contextmanager
def _checking() -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))[:200] or "the body"
        raise web.HTTPBadRequest(text=f"{place}: {first['msg']}") from None
