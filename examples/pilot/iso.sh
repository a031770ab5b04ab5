# The operator. It admits the founders that it is given as arguments, and goes on with its run
# whenever it is started again.
set -eu
if [ ! -e /srv/own/founded ]; then
    gridbid split /market.toml --out /srv/own/parties --iso-host iso --overwrite
    for name in "$@"; do
        until [ -e "/srv/board/$name.key" ]; do sleep 1; done
        gridbid admit /srv/own/parties/iso "$name" "/srv/board/$name.key"
    done
    touch /srv/own/founded
fi
cp /srv/own/parties/iso/invitation.toml /srv/board/invitation.draft
mv /srv/board/invitation.draft /srv/board/invitation.toml
exec gridbid iso /srv/own/parties/iso --resume --bind 0.0.0.0 --live-address 0.0.0.0:7480
