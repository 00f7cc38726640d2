from twisted.application.service import ServiceMaker

service_maker = ServiceMaker(
    name="s3shield",
    module="s3shield.tap",
    description="An S3 proxy that encrypts each tenant's objects under its own key.",
    tapname="s3shield",
)
