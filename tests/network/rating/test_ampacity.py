import linerate
import numpy as np
import pandas as pd
import pypsa
import pytest
from oracles.rating import assert_close, drake_amperes

import pypsa_gets as gets


def sunlight(watts_per_metre, absorptivity, diameter):
    return watts_per_metre / absorptivity / diameter


def test_ieee_738_worked_example():
    amperes = gets.ampacity(40, 0.61, 90, sunlight(22.44, 0.8, 0.02814))
    assert amperes == pytest.approx(1025, rel=0.002)


@pytest.mark.parametrize(
    ("weather", "strand", "surface", "elevation", "solar", "published"),
    [((40, 0.61, 60), 0.0044, 0.8, 0, 27.2, 976), ((20, 1.66, 80), 0.0022, 0.9, 500, 13.7, 1504)],
)
def test_cigre_601_worked_examples(weather, strand, surface, elevation, solar, published):
    amperes = gets.ampacity(
        *weather,
        sunlight(solar, surface, 0.0281),
        conductor=gets.Conductor(0.0281, 7.283e-5, 8.688e-5, strand),
        standard="CIGRE 601",
        emissivity=surface,
        absorptivity=surface,
        elevation=elevation,
    )
    assert amperes == pytest.approx(published, abs=1.5)


@pytest.mark.parametrize(("limit", "convection"), [(100.7, 83.061), (101.1, 83.600)])
def test_ieee_738_annex_convection(limit, convection):
    """With no radiation in or out, Joule heating equals convection."""
    drake = gets.Conductor(0.02812, 1e-4, 1e-4)
    amperes = gets.ampacity(40, 0.61, 90, 0, conductor=drake, max_temperature=limit, emissivity=0)
    assert amperes**2 * 1e-4 == pytest.approx(convection, abs=0.5)


def test_arrays_match_the_standards_equations():
    low, high = [-30, 0, 0, 0], [50, 20, 90, 1100]
    weather = np.moveaxis(np.random.default_rng(0).uniform(low, high, (20, 30, 4)), 2, 0)
    assert_close(gets.ampacity(*weather), drake_amperes(*weather))


@pytest.mark.parametrize("standard", ["ieee738", "cigre601"])
def test_cooler_windier_darker_weather_never_rates_lower(standard):
    rng = np.random.default_rng(1)
    air, wind, angle, sun = rng.uniform([-30, 0, 0, 100], [50, 40, 80, 1100], (2000, 4)).T
    base = gets.ampacity(air, wind, angle, sun, standard=standard)
    for better in [(air - 5, wind, angle, sun), (air, wind + 1, angle, sun),
                   (air, wind, angle + 10, sun), (air, wind, angle, sun - 100)]:  # fmt: skip
        assert (gets.ampacity(*better, standard=standard) >= base).all()


@pytest.mark.parametrize("standard", ["ieee738", "cigre601"])
def test_air_hotter_than_the_conductor_leaves_no_rating(standard):
    assert gets.ampacity(55, 3, max_temperature=50, standard=standard) == 0


def test_only_the_acute_angle_counts():
    assert_close(gets.ampacity(20, 3, [150, 210, -30, 330]), gets.ampacity(20, 3, 30))


def test_a_series_keeps_its_labels():
    air = pd.Series([10.0, 30.0], ["night", "day"])
    assert gets.ampacity(air)["day"] == gets.ampacity(30)


def test_european_conductors_carry_the_current_of_pypsas_line_types():
    """Those are stated for 80 °C, in air of 35 °C and a wind of 0.6 m/s."""
    types = pypsa.Network().line_types
    for name in (name for name in gets.CONDUCTORS if "AL1" in name):
        amperes = gets.ampacity(35, 0.6, conductor=name, max_temperature=80)
        assert amperes == pytest.approx(1000 * types.i_nom[f"{name} 110.0"], rel=0.07), name


def test_american_conductors_carry_their_tabled_current():
    """Such tables usually assume 75 °C, air of 25 °C, 2 ft/s of wind and full sun."""
    tabled = {"Hawk": 660, "Dove": 730, "Grosbeak": 790, "Tern": 890, "Drake": 910, "Rail": 970}
    for name, amperes in (tabled | {"Cardinal": 990, "Curlew": 1040, "Bluejay": 1070}).items():
        rated = gets.ampacity(
            25, 0.61, conductor=name, max_temperature=75, emissivity=0.5, absorptivity=0.5
        )
        assert rated == pytest.approx(amperes, rel=0.04), name


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"temperature": 293}, "temperature must be from"),
        ({"wind_speed": [1, np.nan]}, "wind_speed must be from"),
        ({"emissivity": 80}, "emissivity"),
        ({"conductor": "Dodo"}, "no conductor 'Dodo'.*Drake"),
        ({"standard": "iec"}, "standard must be"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(gets.InputError, match=cause):
        gets.ampacity(**arguments)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ((28.1, 7e-5, 9e-5), "metres"),
        ((0.028, 0.07, 0.09), "Ω/m"),
        ((0.028, 7e-5, 9e-5, 4), "strand"),
    ],
)
def test_a_conductor_in_the_wrong_units(sizes, cause):
    with pytest.raises(gets.InputError, match=cause):
        gets.Conductor(*sizes)


@pytest.mark.parametrize(("wind", "excess"), [(2.0, 1.0), (5.0, 1.25)])
def test_cigre_601_against_linerates_own_model(wind, excess):
    """Equal where the Reynolds number is capped alike. At night, so that no sun model enters."""
    drake = gets.CONDUCTORS["Drake"]
    conductor = linerate.Conductor(
        core_diameter=0.0104, conductor_diameter=drake.diameter,
        outer_layer_strand_diameter=drake.strand_diameter, emissivity=0.8, solar_absorptivity=0.8,
        temperature1=25, temperature2=75, resistance_at_temperature1=drake.resistance_25,
        resistance_at_temperature2=drake.resistance_75, aluminium_cross_section_area=np.nan,
        constant_magnetic_effect=1, current_density_proportional_magnetic_effect=0,
        max_magnetic_core_relative_resistance_increase=1,
    )  # fmt: skip
    span = linerate.Span(conductor, linerate.Tower(0, 50, 0), linerate.Tower(0, 50.01, 0), 1)
    weather = linerate.Weather(20, np.pi / 2, wind, ground_albedo=0.1, clearness_ratio=1)

    def theirs(**cap):
        model = linerate.Cigre601(span, weather, np.datetime64("2024-01-01T00:00"), **cap)
        return model.compute_steady_state_ampacity(100, tolerance=0.01)

    ours = gets.ampacity(20, wind, 90, 0, standard="cigre601")
    assert ours == pytest.approx(theirs(max_reynolds_number=50_000), rel=1e-4)
    assert ours / theirs() == pytest.approx(excess, abs=0.02)
