//! The keys of `[emergency]` that make the dial plan.

use super::key::Key;
use super::problem::{Problem, Result, closest};
use crate::emergency::countries::Country;
use crate::emergency::{Builder, Caller, DialPlan, PlanError, urn};

type Added<'a> = std::result::Result<&'a mut Builder, PlanError>;
type AddEntry = for<'a> fn(&'a mut Builder, &str, &str) -> Added<'a>;
type AddItem = for<'a> fn(&'a mut Builder, &str) -> Added<'a>;

pub fn read(keys: [Key; 7], warnings: &mut Vec<Problem>) -> Result<DialPlan> {
    let [country, numbers, roaming_numbers, aliases, prefixes, country_codes, urn_prefixes] = keys;
    let mut plan = DialPlan::builder();

    let code = country.optional(|key| key.text("a country's code, like \"DE\""))?;
    if let Some(code) = code {
        plan.country(code).map_err(|why| country.problem(why))?;
    }

    let tables: [(Key, AddEntry); 3] =
        [(numbers, Builder::number), (roaming_numbers, Builder::roaming_number), (aliases, Builder::alias)];
    for (table, add) in tables {
        for (name, key) in table.entries()? {
            let service = key.text("a service, like \"sos.police\"")?;
            add(&mut plan, name, service).map_err(|why| key.problem(why))?;
            warnings.extend(misspelled(service).map(|meant| {
                key.problem(format!("this sub-service is not a registered one; did you mean \"sos{meant}\"?"))
            }));
        }
    }

    let lists: [(Key, &str, AddItem); 3] = [
        (prefixes, "keys, like \"9\" or \"*67\"", Builder::prefix),
        (country_codes, "a calling code, like \"49\"", Builder::country_code),
        (urn_prefixes, "a URN, like \"urn:example:sos\"", Builder::urn_prefix),
    ];
    for (list, what, add) in lists {
        list.list(|key| add(&mut plan, key.text(what)?).map(drop).map_err(|why| key.problem(why)))?;
    }

    let plan = plan.build();
    warnings.extend(
        code.and_then(Country::find).and_then(|it| left_out(it, &plan)).map(|it| country.problem(it)),
    );
    Ok(plan)
}

/// The registered sub-service that this one is close to, but is not.
fn misspelled(service: &str) -> Option<&'static str> {
    let service = service.to_ascii_lowercase();
    let (_, labels) = service.split_once("sos")?;
    let registered = || urn::REGISTERED.iter().map(|service| service.labels);
    closest(labels, registered()).filter(|_| !registered().any(|known| labels.starts_with(known)))
}

/// Someone who sets `country = "FR"` expects 17 to reach the police, so say that it is their decision.
fn left_out(country: Country, plan: &DialPlan) -> Option<String> {
    let is_listed = |number| plan.classify(format!("tel:{number}").as_bytes(), Caller::Registered).is_some();
    let missing: Vec<String> = country
        .ordinary_numbers()
        .filter(|(number, urn)| urn != urn::SOS && !is_listed(*number))
        .map(|(number, urn)| format!("\"{number}\" = \"{}\"", urn.trim_start_matches("urn:service:")))
        .collect();
    (!missing.is_empty()).then(|| {
        format!(
            "the preset leaves out numbers that handsets place as ordinary calls; if your E-CSCF routes them, \
             add to `numbers`: {}",
            missing.join(", ")
        )
    })
}
