"""`edgeforce devices`."""


def devices() -> None:
    """List this computer's NI devices, HATs and serial ports, and what is missing to use them."""
    from edgeforce_drivers.discovery import survey

    titles = {"ni": "NI devices", "mcc172": "MCC 172 HATs", "serial": "Serial ports"}
    for result in survey():
        print(f'{titles[result.kind]} (kind = "{result.kind}")')
        for found in result.found:
            # A USB device chooses its own description.
            print("  " + "".join(filter(str.isprintable, f"{found.name}: {found.description}")))
        if result.missing:
            print(f"  none: {result.missing}")
    print("No network is searched: for an interrogator or an NI gRPC server, give its host in the rig.")
