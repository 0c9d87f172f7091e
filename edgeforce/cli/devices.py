"""`edgeforce devices`."""


def devices() -> None:
    """List the connected NI devices, HATs and serial ports.

    Also names any driver or permission that is missing.
    """
    from edgeforce_drivers.discovery import survey

    titles = {"ni": "NI devices", "mcc172": "MCC 172 HATs", "serial": "Serial ports"}
    for result in survey():
        print(f'{titles[result.kind]} (kind = "{result.kind}")')
        for found in result.found:
            # A USB device chooses its own description.
            print("  " + "".join(filter(str.isprintable, f"{found.name}: {found.description}")))
        if result.missing:
            print(f"  none: {result.missing}")
    print("The network is not searched. For an interrogator or an NI gRPC server, give its host in the rig.")
