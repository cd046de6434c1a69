"""A flow of your own that runs for each batch of products that hlsvi records.

With PREFECT_API_URL set to hlsvi's Prefect server: python examples/on_new_products.py
"""

import json

import fsspec
from prefect import flow
from prefect.events import DeploymentEventTrigger


@flow(log_prints=True)
def on_new_products(batch: str) -> None:
    with fsspec.open(batch) as file:  # for s3://, install s3fs
        for manifest in json.load(file)["manifests"]:
            print(f"new product: {manifest}")


if __name__ == "__main__":
    trigger = DeploymentEventTrigger(
        expect={"hlsvi.products.recorded"},
        match={"prefect.resource.id": "hlsvi.order.*"},
        parameters={"batch": "{{ event.payload.list }}"},
    )
    on_new_products.serve(name="example", triggers=[trigger])
