"""The flow that publishes the report."""

from prefect import flow

from hlsvi.flows.support import SAFE_TO_RETRY, OrderName, open_backfill, run_name, summarise
from hlsvi.tasks.orders import list_orders
from hlsvi.tasks.report.writing import headline, write_report


@flow(name="hlsvi-report", flow_run_name=run_name("Report"), **SAFE_TO_RETRY)
def report(order: OrderName | None = None) -> list[str]:
    """Write the report page, its CSV and PNG, and the snapshot of jobs.

    Args:
        order: Only this order.
    """
    backfill = open_backfill()
    if not list_orders(backfill):
        summarise(backfill, {})
        return []
    figures, files = write_report(backfill, order, None)
    summarise(
        backfill,
        {"progress": headline(figures), "finish": figures.status["finish"], "page": files[0]},
        years=figures.by_year.to_dicts(),
        failures=[{"cause": row["cause"], "granules": row["granules"]} for row in figures.failures],
    )
    return files
