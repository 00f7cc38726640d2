from twisted.application.service import ServiceMaker

service_maker = ServiceMaker(
    name="xks",
    module="xks.tap",
    description="An AWS KMS external key store proxy.",
    tapname="xks",
)
