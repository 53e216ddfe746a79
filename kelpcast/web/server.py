"""The local web server and its routes."""

import errno
import os
import secrets
import socket
import webbrowser
from collections.abc import Callable
from functools import cached_property
from threading import Thread
from typing import Annotated, Any, Literal
from urllib.parse import unquote

import shapely
import uvicorn
from pydantic import Field, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from habitats.errors import InputError, format_option
from kelpcast.forecast.report import STANDARD_ASSUMPTIONS
from kelpcast.planning.valuation import describe_prices
from kelpcast.reporting import forecast_page
from kelpcast.reporting.html import read_template_file, render_template
from kelpcast.web import export, uploads, views
from kelpcast.web.options import (
    BASELINE_NAME,
    Name,
    Option,
    Polygons,
    SavedOption,
    SettingError,
    StrictModel,
    to_shapely_polygons,
)
from kelpcast.web.session import OptionResult, Session
from kelpcast.web.uploads import MAX_UPLOAD_BYTES
from maps.variables import format_area_title


class AnswerRequest(StrictModel):
    """A request about an option. `replicates` is the replicate count of the page's previous answer."""

    option: Option = Option()
    replicates: Annotated[int, Field(ge=0)] = 0


class MapRequest(AnswerRequest):
    """A request for the map of one year."""

    year: int
    shows: Literal["option", "baseline", "change"]


class PlaceRequest(AnswerRequest):
    """A request about the named place with index `number`, or about `polygons` if they are set."""

    number: Annotated[int, Field(ge=0)] = 0
    name: str = ""
    polygons: Polygons | None = None


class NameRequest(StrictModel):
    """A request that identifies a saved option."""

    name: Name


class EmptyRequest(StrictModel):
    """A request without parameters."""

    pass


class Routes:
    """The API routes. `handlers` maps each name to its request model and a handler that returns JSON or bytes."""

    def __init__(self, session: Session) -> None:
        self._session, self._study = session, session.study
        self.handlers: dict[str, tuple[type[StrictModel], Callable[[Any], dict[str, Any] | bytes]]] = {
            "coast": (EmptyRequest, self._get_coast),
            "answer": (AnswerRequest, self._get_answer),
            "map": (MapRequest, self._get_map),
            "place": (PlaceRequest, self._get_place),
            "outline": (PlaceRequest, self._get_outline),
            "kept": (EmptyRequest, self._list_options),
            "keep": (SavedOption, self._save_option),
            "forget": (NameRequest, self._delete_option),
            "decision": (EmptyRequest, self._get_decision_table),
            "scenario": (SavedOption, self._export_scenario),
            "geotiffs": (SavedOption, self._export_geotiffs),
            "report": (EmptyRequest, self._export_report),
        }

    @cached_property
    def _places(self) -> list[tuple[str, views.Place]]:
        by_kind = views.list_named_places(self._study)
        return [(kind, place) for kind, places in by_kind.items() for place in places]

    @cached_property
    def _survey_index(self) -> views.SurveyIndex:
        return views.SurveyIndex(self._study)

    def _get_coast(self, _: EmptyRequest) -> dict[str, Any]:
        study, plan, baseline_catches = self._study, self._session.plan, self._session.baseline_catches
        basemap, years, reef = study.basemap, study.model.years, views.build_static_maps(study)
        return {
            "backdrop": forecast_page.encode_basemap(basemap, reef),
            "reef": forecast_page.encode_maps(reef.assign_coords(map_year=[0]), basemap),
            **forecast_page.encode_zones(basemap, basemap.grid),
            "origin": [basemap.grid.west_m, basemap.grid.north_m],
            "years": {"start": years[0], "end": years[-1], "first": plan.first_year},
            "judged": plan.year,
            "areas": [
                [name, format_area_title(name), tonnes] for name, tonnes in baseline_catches.commercial_t.items()
            ],
            "harvestT": round(sum(baseline_catches.harvest_t.values()), 1),
            "currency": plan.settings.currency,
            "futures": [[name, future.description] for name, future in study.futures.items()],
            "hypotheses": [[hypothesis.name, hypothesis.description] for hypothesis in study.model.hypotheses],
            "places": [[kind, place.name] for kind, place in self._places],
            "assumptions": [*study.assumptions, *STANDARD_ASSUMPTIONS, describe_prices(plan)],
            "warnings": [*filter(None, [study.scenario.caution]), *study.messages.warnings],
            "standIn": study.geography.proxy_description,
        }

    def _get_answer(self, body: AnswerRequest) -> dict[str, Any]:
        option_run = self._session.get_option_run(body.option)
        count = option_run.compute_next_count(body.replicates)
        html = render_template("explore/answer.html", **views.build_answer_context(self._session, option_run, count))
        return {"replicates": count, "of": option_run.runner.replicate_count, "html": html}

    def _get_map(self, body: MapRequest) -> dict[str, Any]:
        if body.year not in self._study.model.years:
            raise SettingError({"": f"The run has no year {body.year}."})
        option_run = self._session.get_option_run(body.option)
        return views.build_year_map(option_run, max(body.replicates, 1), body.year, body.shows)

    def _resolve_place(self, body: PlaceRequest) -> views.Place:
        if body.polygons:
            parts = shapely.make_valid(to_shapely_polygons(body.polygons))
            return views.Place(body.name, shapely.union_all(parts))
        if body.number >= len(self._places):
            raise SettingError({"place": "There is no such place."})
        return self._places[body.number][1]

    def _get_place(self, body: PlaceRequest) -> dict[str, Any]:
        option_run, count = self._session.get_option_run(body.option), max(body.replicates, 1)
        context = views.build_place_context(
            self._session, self._survey_index, option_run, count, self._resolve_place(body)
        )
        return {"html": render_template("explore/place.html", **context, of=option_run.runner.replicate_count)}

    def _get_outline(self, body: PlaceRequest) -> dict[str, Any]:
        shape = self._resolve_place(body).shape
        return {"polygons": None if shape is None else uploads.to_polygon_rings(shape)}

    def parse_upload(self, content: bytes, name: str) -> dict[str, Any]:
        """Return the polygons in the uploaded file `name`."""
        try:
            shape = uploads.read_outline(content, name, self._study.basemap.grid)
            return {"polygons": uploads.to_polygon_rings(shape)}
        except InputError as error:
            raise SettingError({"upload": f"{name[:80]}: {error}"}) from None

    def _list_options(self, _: StrictModel) -> dict[str, Any]:
        saved_options, warnings = self._session.option_store.load_options()
        return {"options": [saved.model_dump() for saved in saved_options], "warnings": warnings}

    def _save_option(self, body: SavedOption) -> dict[str, Any]:
        self._session.get_option_run(body.option)  # raises if the option is invalid
        self._session.option_store.save_option(body)
        return self._list_options(body)

    def _delete_option(self, body: NameRequest) -> dict[str, Any]:
        self._session.option_store.delete_option(body.name)
        return self._list_options(body)

    def _load_valid_options(self) -> tuple[dict[str, Option], list[str]]:
        """Return the baseline and the valid saved options, and a warning for each that is omitted."""
        saved_options, warnings = self._session.option_store.load_options()
        options = {BASELINE_NAME: Option()}
        for saved in saved_options:
            try:
                self._session.validate_option(saved.option)
                options[saved.name] = saved.option
            except SettingError as error:
                warnings.append(f"“{saved.name}” no longer suits the scenario. {error.args[0]}")
        return options, warnings

    def _get_decision_table(self, _: EmptyRequest) -> dict[str, Any]:
        """Run one batch per call. The page polls until the table is ready, so that other requests are not starved."""
        (options, warnings), plan, results = self._load_valid_options(), self._session.plan, {}
        for name, stored_option in options.items():
            if (result := self._session.run_batch(stored_option)) is None:
                return {"running": name}
            results[name] = result
        return {
            "html": render_template(
                "explore/decision.html",
                table=export.build_option_decision_table(results, plan),
                allowed_pct=plan.max_risk_pct,
                options=results,
                replicates=self._session.replicate_count,
                warnings=warnings,
            )
        }

    def _export_scenario(self, body: SavedOption) -> bytes:
        return export.export_scenario_toml(self._session.get_option_run(body.option).runner.query.study, body.name)

    def _export_geotiffs(self, body: SavedOption) -> bytes:
        return export.export_maps_zip(self._session.run_to_completion(body.option), body.name)

    def _export_report(self, _: EmptyRequest) -> bytes:
        options, run_option = self._load_valid_options()[0], self._session.run_to_completion
        baselines: dict[str, OptionResult] = {
            name: run_option(Option(hypothesis=web_option.hypothesis))
            for name, web_option in options.items()
            if name != BASELINE_NAME
        }
        results = {name: run_option(web_option) for name, web_option in options.items()}
        return export.export_report_html(self._session, results, baselines)


HOST, DEFAULT_PORT = "127.0.0.1", 8765
_STATIC_FILES = (
    *("vendor/leaflet.js", "vendor/leaflet.css"),
    *("vendor/leaflet-geoman.min.js", "vendor/leaflet-geoman.css"),
    *("viewer.js", "report.css", "explore/explore.css"),
    *("explore/requests.js", "explore/settings.js", "explore/zones.js", "explore/explore.js"),
)
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "style-src 'self' 'unsafe-inline'; frame-ancestors 'none'; form-action 'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_MESSAGE_BY_ERROR_TYPE = {
    "greater_than_equal": "It cannot be under {ge:g}.",
    "less_than_equal": "It cannot be over {le:,g}.",
    "string_too_long": "Use at most {max_length} letters.",
    "string_too_short": "Give it a name.",
    "string_pattern_mismatch": "Give it a name.",
    "too_short": "An outline needs three corners.",
    **dict.fromkeys(("float_type", "float_parsing", "finite_number"), "Give a number."),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "Give a year."),
}


def _build_error_response(status: int, message_by_setting: dict[str, str]) -> Response:
    return JSONResponse({"faults": message_by_setting}, status)


def _format_validation_errors(error: ValidationError) -> dict[str, str]:
    messages = {}
    for detail in error.errors():
        setting = ".".join(map(str, detail["loc"])).removeprefix("option.").partition(".polygons")[0]
        template = _MESSAGE_BY_ERROR_TYPE.get(detail["type"])
        messages[setting] = template.format(**detail.get("ctx", {})) if template else f"{detail['msg']}."
    return messages


async def _read_body(request: Request) -> bytes | None:
    """Read the request body, or return None if it exceeds the upload limit."""
    content = bytearray()
    async for chunk in request.stream():
        content += chunk
        if len(content) > MAX_UPLOAD_BYTES:
            return None
    return bytes(content)


class Explorer:
    """The explorer's ASGI application, `app`, for a server on `port`."""

    def __init__(self, session: Session, port: int) -> None:
        self._session, self._routes, self._warm_up_error = session, Routes(session), ""
        self._launch_token = secrets.token_hex()  # a CSRF token, known only to pages from this server
        self._hosts = {f"{host}:{port}".removesuffix(":80") for host in (HOST, "localhost")}
        routes = [Route("/", self._serve_page), Route("/api/{name}", self._handle_api_request, methods=["POST"])]
        routes += [Route(f"/{name}", self._serve_static_file) for name in _STATIC_FILES]
        self.app = Starlette(routes=routes, middleware=[Middleware(BaseHTTPMiddleware, self._enforce_same_origin)])

    def warm_up(self) -> None:
        """Run the baseline, and record any failure for the page."""
        try:
            self._session.warm_up()
        except Exception as error:  # reported, so that the page stops polling
            self._warm_up_error = f"The baseline could not be run: {error or type(error).__name__}"
            raise

    async def _enforce_same_origin(self, request: Request, call_next: RequestResponseEndpoint) -> Response:
        """Reject DNS-rebinding and cross-site requests, and add the security headers."""
        host, headers = request.headers.get("host"), request.headers
        is_navigation = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
        is_allowed = headers.get("sec-fetch-site", "none") in ("same-origin", "none") or is_navigation
        if host not in self._hosts or headers.get("origin") not in (None, f"http://{host}"):
            is_allowed = False
        response = await call_next(request) if is_allowed else Response("Refused.", 403)
        response.headers.update(_SECURITY_HEADERS)
        return response

    def _serve_page(self, _: Request) -> Response:
        context = {"title": self._session.study.scenario.name, "coast": self._session.option_store.name}
        return HTMLResponse(
            render_template("explore/page.html", **context, launch=self._launch_token, files=_STATIC_FILES)
        )

    def _serve_static_file(self, request: Request) -> Response:
        name = next(file_name for file_name in _STATIC_FILES if request.scope["path"].rstrip("/") == f"/{file_name}")
        return Response(read_template_file(name), media_type="text/css" if ".css" in name else "text/javascript")

    async def _handle_api_request(self, request: Request) -> Response:
        session, name = self._session, request.path_params["name"]
        if request.headers.get("x-kelpcast-launch") != self._launch_token:
            return _build_error_response(409, {"": "kelpcast has been started again. Reload this page."})
        if name != "upload" and name not in self._routes.handlers:
            return Response("There is no such route.", 404)
        if (content := await _read_body(request)) is None:
            message = f"It is over {MAX_UPLOAD_BYTES / 1e6:g} MB. Export only the zone."
            return _build_error_response(413, {"upload" if name == "upload" else "": message})
        if self._warm_up_error:
            return _build_error_response(500, {"": self._warm_up_error})
        if not session.is_warm.is_set():
            return JSONResponse({"warmed": session.warmed_count, "of": session.replicate_count}, 202)
        file_name = unquote(request.headers.get("x-file-name", ""))
        return await run_in_threadpool(self._dispatch_request, name, content, file_name)

    def _dispatch_request(self, name: str, content: bytes, file_name: str) -> Response:
        try:
            with self._session.lock:
                if name == "upload":
                    return JSONResponse(self._routes.parse_upload(content, file_name))
                request_model, handler = self._routes.handlers[name]
                result = handler(request_model.model_validate_json(content))
        except ValidationError as error:
            return _build_error_response(422, _format_validation_errors(error))
        except SettingError as error:
            return _build_error_response(422, error.message_by_setting)
        except (InputError, OSError) as error:
            return _build_error_response(422, {"": str(error)})
        if isinstance(result, bytes):
            return Response(result, media_type="application/octet-stream")
        return JSONResponse(result)


def open_listening_socket(port: int | None) -> socket.socket:
    """Listen on `port`. If it is None, use `DEFAULT_PORT`, or an ephemeral port if that is unavailable."""
    try:
        return socket.create_server((HOST, DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return open_listening_socket(0)
        reason = "in use" if error.errno == errno.EADDRINUSE else os.strerror(error.errno or 0)
        raise InputError(
            f"{format_option('port', port)} cannot be had ({reason}). Choose another, or leave it out."
        ) from None


def serve(
    session: Session, server_socket: socket.socket, opens_browser: bool, report_url: Callable[[str], None]
) -> None:
    """Serve the explorer on `server_socket` until interrupted."""
    port = server_socket.getsockname()[1]
    explorer = Explorer(session, port)
    url = f"http://{HOST}:{port}/"
    report_url(url)
    warm_up_thread = Thread(target=explorer.warm_up, daemon=True)
    warm_up_thread.start()
    if opens_browser:
        Thread(target=webbrowser.open, args=[url], daemon=True).start()
    config = uvicorn.Config(explorer.app, log_level="error", lifespan="off", proxy_headers=False)
    try:
        uvicorn.Server(config).run([server_socket])
    finally:
        session.is_closed.set()
        warm_up_thread.join(1)
