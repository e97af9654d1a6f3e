"""The one question of a dial plan: is there room for another call?"""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from pcn._rules.edge.flow import Admissible, AdmissionQuery
from pcn_api._dependencies import ThisNode
from pcn_api._outcomes import outcome_of
from pcn_api._problems import documented

router = APIRouter(tags=["flows"])


@router.get("/v1/admission", responses={503: documented("A new call would be refused")})
async def get_admission(
    node: ThisNode, query: Annotated[AdmissionQuery, Query()], response: Response
) -> Admissible:
    """200 if a new call to there would be let in now, and otherwise 503. It admits nothing."""
    response.headers["Cache-Control"] = "no-store"
    return await outcome_of(node.submit_admission_query(query))
